//! Measures the targets in the manual, and prints each section as Markdown.
//! `scripts/bench` runs it; with no name it lists the sections.

mod acks;
mod download;
mod field;
mod field_sweep;
mod ip_tunnel;
mod media;
mod near_sharing;
mod neighbours;
mod no_harm;
mod paths;
mod release;
mod settings;
mod slow_start;
mod stacks;
mod sweep;
mod table;
mod trouble;
mod tunnel;
mod upload;

use std::error::Error;
use std::process::ExitCode;

type Outcome<T = ()> = Result<T, Box<dyn Error>>;
type Section = (&'static str, fn() -> Outcome);

const SECTIONS: &[Section] = &[
    ("upload", upload::simulated),
    ("upload-real", upload::real),
    ("download", download::simulated),
    ("download-real", download::real),
    ("field", field::downloads),
    ("field-uploads", field::uploads),
    ("field-sharing", near_sharing::real),
    ("field-senders", field::tolerant_senders),
    ("release", release::mixed_pairs),
    ("field-sweep", field_sweep::sweep),
    ("sharing-sweep", near_sharing::sweep),
    ("neighbours", neighbours::real),
    ("neighbours-sweep", neighbours::sweep),
    ("media", media::simulated),
    ("media-real", media::real),
    ("tack", acks::tack),
    ("ack-reduction", acks::reduction),
    ("no-harm", no_harm::sweep),
    ("stacks", stacks::real),
    ("search", slow_start::exits),
    ("rapid", slow_start::rapid),
    ("slow-starts", slow_start::all_round),
    ("trouble", trouble::simulated),
    ("thin-uplink", paths::thin_uplink),
    ("tunnel", tunnel::simulated),
    ("tunnel-traces", tunnel::on_traces),
    ("tunnel-real", tunnel::real),
    ("ip-tunnel", ip_tunnel::downloads),
    ("ip-tunnel-quic", ip_tunnel::quic_downloads),
    ("ip-tunnel-sharing", ip_tunnel::sharing),
];

fn main() -> ExitCode {
    // Cargo adds flags of its own.
    let Some(name) = std::env::args()
        .skip(1)
        .find(|argument| !argument.starts_with('-'))
    else {
        SECTIONS.iter().for_each(|(name, _)| println!("{name}"));
        return ExitCode::SUCCESS;
    };
    let outcome = match SECTIONS.iter().find(|(known, _)| *known == name) {
        Some((_, measure)) => measure(),
        None => Err(format!("no section is named {name:?}").into()),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
