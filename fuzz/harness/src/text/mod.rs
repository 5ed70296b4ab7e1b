//! HTTP/1.1 at both ends and on the metrics port, and the fields of a response that `fetch` reads.

mod fields;
mod loopback;

use std::io::Read;

use sidekick::tunnel::Protocol;

pub(crate) use self::fields::read_fields;
use crate::borrowed::http;
use crate::input::script;

/// Each step is what one read returns. Returns how many heads were accepted.
pub fn run(input: &[u8]) -> usize {
    let (mut settings, steps) = script(input);
    let pieces: Vec<_> = steps.map(|step| step.rest()).collect();
    match settings.byte() % 8 {
        0..=4 => loopback::respond(settings, &pieces),
        5 => read_requests(&pieces),
        6 => loopback::ask_for_metrics(&pieces.concat()),
        _ => {
            let template = String::from_utf8_lossy(settings.rest());
            let protocol = [Protocol::Udp, Protocol::Ip].into_iter();
            protocol
                .filter(|it| it.check_template(&template).is_ok())
                .count()
        }
    }
}

/// The requests must be the same however the stream is cut.
fn read_requests(pieces: &[&[u8]]) -> usize {
    let nothing: Box<dyn Read> = Box::new(&[][..]);
    let cut = pieces
        .iter()
        .fold(nothing, |all, piece| Box::new(all.chain(*piece)));
    let heads = http::read_requests(cut);
    assert_eq!(heads, http::read_requests(&pieces.concat()[..]));
    heads.len()
}
