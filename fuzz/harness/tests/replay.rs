//! Runs each target on its seeds, and on the inputs with which the fuzzer once found a fault.

use std::fs;
use std::path::{Path, PathBuf};

/// There may be none.
fn inputs(folder: &str, target: &str) -> Vec<(PathBuf, Vec<u8>)> {
    let fuzz = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let entries = fs::read_dir(fuzz.join(folder).join(target));
    let read = |entry: std::io::Result<fs::DirEntry>| {
        let path = entry.expect("the folder is readable").path();
        (path.clone(), fs::read(path).expect("the file is readable"))
    };
    entries.into_iter().flatten().map(read).collect()
}

fn replay(target: &str, run: fn(&[u8]) -> usize) {
    let seeds = inputs("seeds", target);
    assert!(!seeds.is_empty());
    for (path, input) in seeds {
        println!("{}", path.display());
        assert!(run(&input) > 0, "nothing in {path:?} is accepted any more");
    }
    for (path, input) in inputs("findings", target) {
        println!("{}", path.display());
        run(&input);
    }
}

macro_rules! targets {
    ($($name:ident),*) => {$(
        #[test]
        fn $name() {
            replay(stringify!($name), sidekick_fuzz_harness::$name::run);
        }
    )*};
}

targets!(decoders, http3, media, protocol, text, tunnel);
