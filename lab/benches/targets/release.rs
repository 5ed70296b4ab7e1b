//! The released client with today's proxy and the other way round, beside the released pair.

use std::path::PathBuf;

use sidekick_lab::Variant;
use sidekick_lab::real::{Binaries, Testbed};

use crate::Outcome;
use crate::field::endless;
use crate::table::{REAL_SEEDS, at_least, goodput, header, row};

/// A mixed pair does as well as the released one, within the noise of five runs.
const AS_WELL: f64 = 0.9;

pub fn mixed_pairs() -> Outcome {
    let folder = std::env::var_os("SIDEKICK_RELEASED")
        .map(PathBuf::from)
        .ok_or("set SIDEKICK_RELEASED to a folder with the released binaries")?;
    header(&[
        "Path",
        "Both released",
        "Released client, this proxy",
        "Ratio",
        "This client, released proxy",
        "Ratio",
    ]);
    let testbed = Testbed::new()?.with_jobs(5);
    for (name, direction) in [
        ("wifi", "down"),
        ("cellular", "down"),
        ("lte", "down"),
        ("lte", "up"),
    ] {
        let mut path = endless(name)?;
        path.set("work.direction", direction)?;
        let run = |is_client_released: bool, is_proxy_released: bool| {
            let mut binaries = Binaries::default();
            binaries.client = is_client_released.then(|| folder.join("sidekick"));
            binaries.proxy = is_proxy_released.then(|| folder.join("sidekick-proxy"));
            let trials = testbed.run_with(&binaries, &path, &[Variant::Assisted], REAL_SEEDS);
            trials.map(|mut trials| trials.remove(0))
        };
        let (both, client, proxy) = (run(true, true)?, run(true, false)?, run(false, true)?);
        row(&[
            &format!("`{name}`, {direction}"),
            &goodput(&both),
            &goodput(&client),
            &at_least(client.ratio_to(&both), AS_WELL),
            &goodput(&proxy),
            &at_least(proxy.ratio_to(&both), AS_WELL),
        ]);
    }
    Ok(())
}
