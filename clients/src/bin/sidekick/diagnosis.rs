//! Where a transfer lost its packets, and why assistance did or did not help.

use sidekick::Stats;
use sidekick_protocol::Diagnosis;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Down,
    Up,
}

/// The packets that carried the bodies, and those that each segment lost.
#[derive(Default)]
pub struct Losses {
    pub sent: u64,
    pub near: u64,
    pub far: u64,
}

impl Losses {
    pub fn of(runs: &[Stats], direction: Direction) -> Self {
        let mut sum = Self::default();
        for run in runs {
            let Some(assist) = &run.assist else { continue };
            let (sent, near, far) = match direction {
                Direction::Down => {
                    let (near, far) = (assist.packrat.losses, assist.packrat.gaps_unfillable);
                    (run.packets_received + near + far, near, far)
                }
                Direction::Up => {
                    let robin = &assist.robin;
                    let near = robin.losses.saturating_sub(robin.late_arrivals);
                    let far = run
                        .packets_lost
                        .saturating_sub(run.spurious_losses + robin.losses);
                    (run.packets_sent, near, far)
                }
            };
            sum.sent += sent;
            sum.near += near;
            sum.far += far;
        }
        sum
    }
}

/// The session knows a download's far losses by their gaps, but only QUIC knows an upload's.
pub fn diagnose(run: &Stats, direction: Direction) -> Option<Diagnosis> {
    use Diagnosis::{Congestion, FarLoss, Helping, LeftToSender, NoLoss};
    let Losses { near, far, .. } = Losses::of(std::slice::from_ref(run), direction);
    Some(match run.assist.as_ref()?.diagnosis() {
        NoLoss | Helping | Congestion | LeftToSender
            if direction == Direction::Up && far > near =>
        {
            FarLoss
        }
        diagnosis => diagnosis,
    })
}
