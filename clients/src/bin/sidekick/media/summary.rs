//! What each end prints on exit, and writes to `--stats`.

use std::fmt;

use serde::Serialize;
use sidekick_media::{Percentiles, ReceiverStats, Refused, SenderStats};
use sidekick_protocol::Status;

#[derive(Serialize)]
pub struct Report<T> {
    pub media: T,
    pub assist: sidekick_protocol::Stats,
}

impl fmt::Display for Report<SenderStats> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stats = &self.media;
        let (sent, oversized, nacks) = (stats.frames, stats.oversized_frames, stats.nacks);
        let (quack, nack) = (stats.resent_on_quack, stats.resent_on_nack);
        writeln!(
            f,
            "sent      {sent} datagrams; {oversized} oversized ones dropped"
        )?;
        writeln!(f, "resent    {quack} on quACKs, {nack} on {nacks} NACKs")?;
        writeln!(f, "receivers {}", stats.receivers)?;
        self.write_shared(stats.refused, f)
    }
}

impl fmt::Display for Report<ReceiverStats> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stats = &self.media;
        let (played, lost, stalls) = (stats.played, stats.lost, stats.stalls);
        writeln!(f, "played    {played} datagrams; {lost} lost")?;
        writeln!(
            f,
            "repairs   {} by FEC, {} by the proxy; {} NACKs sent",
            stats.recovered_by_fec, self.assist.packrat.repaired, stats.nacks
        )?;
        writeln!(f, "de-jitter {}", spread(stats.dejitter_ms))?;
        writeln!(f, "latency   {}", spread(stats.latency_ms))?;
        writeln!(f, "stalls    {stalls}, {:.0} ms in all", stats.stall_ms)?;
        self.write_shared(stats.refused, f)
    }
}

impl<T> Report<T> {
    fn write_shared(&self, refused: Refused, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "refused   {} forged or with the wrong key, {} replayed or duplicate, {} stale, {} oversized",
            refused.unauthentic, refused.replayed, refused.stale, refused.oversized
        )?;
        let proxy = match self.assist.status {
            Status::Assisted => "helped",
            Status::Off => "not asked",
            Status::Silent => "fell silent",
            Status::Distrusted => "distrusted",
            _ => "none found",
        };
        write!(f, "proxy     {proxy}")
    }
}

fn spread(delays: Percentiles) -> String {
    let (p50, p95, p99, max) = (delays.p50, delays.p95, delays.p99, delays.max);
    format!("p50 {p50:.1} ms, p95 {p95:.1} ms, p99 {p99:.1} ms, max {max:.1} ms")
}
