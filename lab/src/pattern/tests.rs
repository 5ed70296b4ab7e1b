use super::*;

fn body() -> Vec<u8> {
    let mut body = Vec::new();
    Pattern::default()
        .take(9000)
        .read_to_end(&mut body)
        .unwrap();
    body
}

#[test]
fn a_body_passes_however_it_is_cut() {
    for size in [1, 3, 8, 13, 1200, 5000] {
        let mut checker = Checker::default();
        body()
            .chunks(size)
            .try_for_each(|piece| checker.check(piece))
            .unwrap();
        assert_eq!(checker.checked(), 9000);
    }
}

#[test]
fn a_changed_byte_or_a_missing_piece_is_located() {
    let mut changed = body();
    changed[4321] ^= 1;
    let found = Checker::default().check(&changed);
    assert!(matches!(found, Err(Error::Corrupt(4321))));

    let mut cut = body();
    cut.drain(1200..2400);
    let found = Checker::default().check(&cut);
    assert!(matches!(found, Err(Error::Corrupt(1200))));
}
