//! Decides which missing packets to ask for, because symbols will not bring them sooner.
//!
//! The decoder needs one more packet or symbol for each missing position that is not the pivot of
//! an equation. Requesting exactly those packets completes it, and costs the proxy no arithmetic.

use std::time::{Duration, Instant};

use sidekick_coding::Decoder;

use super::order::{Missing, Order, State};
use super::rate::Code;
use crate::wire::{MAX_RUNS, Run};

/// A packet that is lost this often is left to the sender.
const MAX_ASKS: u8 = 8;

/// What decides whether waiting for symbols is quicker than asking.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WaitLimits {
    pub(crate) code: Code,
    /// The packets that arrive in a near round trip.
    pub(crate) round_trip_packets: f64,
    /// How long a packet may trail its Listing.
    pub(crate) reorder_window: Duration,
    /// After this long the flow has stalled, so no symbol is coming.
    pub(crate) longest_wait: Duration,
}

/// When the next request is due.
pub(crate) fn next_due(order: &Order, decoder: &Decoder, limits: WaitLimits) -> Option<Instant> {
    let mut lacking = 0;
    let due = |missing| due(missing, &mut lacking, order.end(), decoder, limits);
    order.missing.iter().filter_map(due).min()
}

/// Picks up to `max` packets for the Feedback named by `echo`, oldest first.
pub(crate) fn take_due(
    now: Instant,
    (echo, max): (u16, usize),
    order: &mut Order,
    decoder: &Decoder,
    limits: WaitLimits,
) -> Vec<Run> {
    let (mut runs, mut lacking, mut packets) = (Vec::<Run>::new(), 0, 0);
    let end = order.end();
    for missing in &mut order.missing {
        if due(missing, &mut lacking, end, decoder, limits).is_none_or(|due| due > now) {
            continue;
        }
        let next = Run {
            first: missing.position as u32,
            count: 1,
            list: !matches!(missing.state, State::Listed(_)),
            resend: missing.state != State::LikelyHere,
        };
        packets += usize::from(next.resend);
        let has_room = runs.len() < MAX_RUNS;
        match runs.last_mut() {
            _ if packets > max => break,
            Some(run) if continues(*run, next) => run.count += 1,
            _ if has_room => runs.push(next),
            _ => break,
        }
        missing.asked_in = Some(echo);
        missing.asks = missing.asks.saturating_add(1);
    }
    runs
}

/// The answer to Feedback `echo` follows all that it and earlier ones caused, so what is still
/// missing was lost again. The proxy has nothing before `oldest`.
pub(crate) fn on_answer(order: &mut Order, echo: u16, oldest: u64) {
    order.missing.retain_mut(|missing| {
        missing
            .asked_in
            .take_if(|asked| echo.wrapping_sub(*asked).cast_signed() >= 0);
        missing.asked_in.is_some() || (missing.asks < MAX_ASKS && missing.position >= oldest)
    });
}

/// `lacking` counts the symbols that the positions so far are waiting for.
fn due(
    missing: &Missing,
    lacking: &mut u32,
    end: u64,
    decoder: &Decoder,
    limits: WaitLimits,
) -> Option<Instant> {
    if missing.asked_in.is_some() {
        return None;
    }
    if !matches!(missing.state, State::Listed(_)) || missing.asks > 0 {
        return Some(missing.since);
    }
    if decoder.has_equation_for(missing.position) {
        // It is solved with the later ones, unless one of those has been given up.
        return Some(missing.since + 4 * limits.longest_wait);
    }
    *lacking += 1;
    let in_window = (missing.position + u64::from(limits.code.window)).saturating_sub(end);
    let coming = limits.code.rate.share().0 * limits.round_trip_packets.min(in_window as f64);
    let wait = if f64::from(*lacking) <= coming {
        limits.longest_wait
    } else {
        Duration::ZERO
    };
    Some(missing.since + wait.max(limits.reorder_window))
}

fn continues(run: Run, next: Run) -> bool {
    run.count < u8::MAX
        && run.first.wrapping_add(run.count.into()) == next.first
        && (run.list, run.resend) == (next.list, next.resend)
}
