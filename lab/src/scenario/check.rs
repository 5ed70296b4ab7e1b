//! The limits of what the lab runs.

use std::time::Duration;

use sidekick::tunnel::Options;
use sidekick_media::MAX_FRAME;
use sidekick_units::{Bandwidth, Bytes};

use super::{Media, Program, Rival, Scenario};
use crate::Error;
use crate::ip::FULL_PACKET;
use crate::link::{Direction, Discipline, EcnHandling, LinkSpec};

/// Each flow takes one address of a small subnet.
const MAX_RIVALS: usize = 63;
/// A simulated hour takes about a minute at ordinary rates.
const MAX_RUN: Duration = Duration::from_secs(3600);
/// At a lower rate a handshake times out, and at a higher one a packet takes too few nanoseconds.
const RATES: std::ops::RangeInclusive<Bandwidth> = Bandwidth(1e4)..=Bandwidth(1e11);
/// Queued packets are held in memory.
const MAX_QUEUE: Bytes = Bytes(1_000_000_000);
/// Within a proxy's default limit on sessions.
const MAX_RECEIVERS: u16 = 4000;
/// Simulating so many takes about a minute.
const MAX_DELIVERIES: f64 = 2e7;
/// A frame starts with its number.
const MIN_FRAME: Bytes = Bytes(8);

impl Scenario {
    /// Refuses values that cannot work together. Every run checks first.
    pub fn check(&self) -> Result<(), Error> {
        self.check_work()
            .and_then(|()| self.check_endpoints())
            .and_then(|()| self.check_link("near", &self.near))
            .and_then(|()| self.check_link("far", &self.far))
            .and_then(|()| self.check_medium())
            .and_then(|()| self.check_capture())
            .and_then(|()| self.check_tunnel())
            .map_err(Error::Scenario)
    }

    fn check_work(&self) -> Result<(), String> {
        let limit = self.work.time_limit;
        if limit.is_zero() || limit > MAX_RUN {
            return Err("work.time_limit must be above 0s and at most 60min".into());
        }
        if self.work.size == Some(Bytes(0)) {
            return Err("work.size is zero; give at least 1B, or leave it out".into());
        }
        if self.rivals.len() > MAX_RIVALS {
            return Err(format!("too many rivals; keep at most {MAX_RIVALS}"));
        }
        let is_assisted_tcp = |rival: &Rival| rival.assisted && rival.tcp.is_some();
        if self.rivals.values().any(is_assisted_tcp) {
            return Err("the proxy does not assist TCP; remove the rival's assisted or tcp".into());
        }
        let has_two_servers =
            |rival: &Rival| rival.tcp.is_some() && rival.program != Program::Sidekick;
        if self.rivals.values().any(has_two_servers) {
            return Err("Caddy serves every TCP flow; remove the rival's program or tcp".into());
        }
        match self.rivals.iter().find(|(_, rival)| rival.start >= limit) {
            Some((name, _)) => Err(format!("rival {name:?} must start before work.time_limit")),
            None => Ok(()),
        }
    }

    fn check_endpoints(&self) -> Result<(), String> {
        let checked = self.flows().into_iter().try_for_each(|flow| {
            flow.client.transport().check()?;
            flow.server.stack.check(flow.server.transport())
        });
        checked.map_err(|error| error.to_string())
    }

    fn check_tunnel(&self) -> Result<(), String> {
        let is_detoured =
            |rival: &Rival| !(rival.detour.is_zero() || (rival.assisted && self.tunnel.is_some()));
        if self.rivals.values().any(is_detoured) {
            return Err("a rival's detour starts at the tunnel server; add [tunnel], and make the rival assisted".into());
        }
        let Some(tunnel) = &self.tunnel else {
            return Ok(());
        };
        Err(if self.media.is_some() {
            "a media stream cannot use the tunnel; remove one of them"
        } else if !(1..=Options::MAX_STREAMS).contains(&tunnel.streams) {
            "tunnel.streams must be from 1 to 16"
        } else if tunnel.exaggeration < 1.0 {
            "tunnel.exaggeration must be at least 1"
        } else if tunnel.forward && self.work.direction == Direction::Up {
            "tunnel.forward only downloads; set work.direction=down"
        } else {
            return Ok(());
        }
        .into())
    }

    /// The limits of a media stream, which each runner checks.
    pub(crate) fn check_stream(&self, media: &Media) -> Result<(), String> {
        let (work, receivers) = (&self.work, media.receivers());
        let deliveries = work.time_limit.div_duration_f64(media.interval) * receivers as f64;
        let last_join = media.stagger * receivers.saturating_sub(1) as u32;
        Err(if work.size.is_some() || !self.rivals.is_empty() {
            "a stream has no work.size or rivals; remove them, and set work.time_limit".into()
        } else if !(MIN_FRAME..=Bytes(MAX_FRAME as u64)).contains(&media.frame) {
            format!("media.frame must be from {MIN_FRAME} to {MAX_FRAME} B")
        } else if !(1..=MAX_RECEIVERS.into()).contains(&receivers) {
            format!("media.multicast must be from 1 to {MAX_RECEIVERS} receivers")
        } else if media.multicast.is_some() && work.direction == Direction::Up {
            "multicast comes from the server; set work.direction=down".into()
        } else if deliveries > MAX_DELIVERIES {
            "over 20 million frames would arrive; shorten work.time_limit, or raise media.interval"
                .into()
        } else if 2 * last_join >= work.time_limit {
            "the last receiver would leave before it joins; shorten media.stagger".into()
        } else {
            return Ok(());
        })
    }

    fn check_capture(&self) -> Result<(), String> {
        let obstacles = [
            (self.near.medium.is_some(), "near.medium"),
            (self.media.is_some(), "a media stream"),
            (self.server.asks_for_help(), "server.assist"),
        ];
        match obstacles.into_iter().find(|(is_there, _)| *is_there) {
            Some((_, obstacle)) if self.proxy.after_queue => Err(format!(
                "proxy.after_queue does not go with {obstacle}; remove one of them"
            )),
            _ => Ok(()),
        }
    }

    fn check_medium(&self) -> Result<(), String> {
        let near = &self.near;
        let is_plain =
            near.up_rate.or(near.first_grant).is_none() && near.discipline == Discipline::TailDrop;
        Err(match near.medium.map(|wifi| wifi.best_rate()) {
            _ if self.far.medium.is_some() => "only the near link can be Wi-Fi; remove far.medium".into(),
            Some(_) if self.media.is_some() => "a media stream cannot use near.medium; remove it".into(),
            Some(_) if !is_plain => {
                "near.medium has one rate and tail-drop queues; remove up_rate, first_grant and discipline".into()
            }
            Some(best) if near.rate > best => format!(
                "near.rate is more than near.medium can carry; give at most {}mbit",
                best.as_mbit().floor()
            ),
            _ => return Ok(()),
        })
    }

    fn check_link(&self, name: &str, link: &LinkSpec) -> Result<(), String> {
        let is_traced = link.trace.is_some() || link.up_trace.is_some();
        if is_traced && (link.medium.is_some() || link.first_grant.is_some()) {
            return Err(format!(
                "a trace sets the {name} link's rate; remove medium and first_grant"
            ));
        }
        if link.discipline == Discipline::Policer && (is_traced || link.first_grant.is_some()) {
            return Err(format!(
                "a policer has one rate; remove the {name} link's traces and first_grant"
            ));
        }
        let can_mark = matches!(
            link.discipline,
            Discipline::Codel | Discipline::FqCodel | Discipline::Red
        );
        if link.ecn == EcnHandling::Mark && !can_mark {
            return Err(format!(
                "only codel, fq-codel and red can mark; set {name}.discipline, or remove {name}.ecn"
            ));
        }
        check_interruptions(name, link)?;
        for direction in [Direction::Down, Direction::Up] {
            let rate = link.rate_toward(direction);
            if !RATES.contains(&rate) {
                return Err(format!(
                    "the {name} link's rate is {rate}; give 10kbit to 100gbit"
                ));
            }
            if !(FULL_PACKET..=MAX_QUEUE).contains(&link.queue_bytes(rate, self.bdp())) {
                return Err(format!("{name}.queue must hold from 1500B to 1GB"));
            }
            // At least one packet arrives between two bursts, which bounds how short they can be.
            let loss = link.loss_toward(direction);
            let shortest = (loss.0 / (1.0 - loss.0)).max(1.0);
            if link.burst.is_some_and(|burst| burst < shortest) {
                return Err(format!(
                    "{name}.burst is too short for {loss} loss; give at least {shortest:.1}"
                ));
            }
        }
        Ok(())
    }
}

/// Handovers and outages are turned on by their times, so removing that one key turns them off.
fn check_interruptions(name: &str, link: &LinkSpec) -> Result<(), String> {
    Err(match link.handover_period {
        Some(period) if period <= link.handover_length => {
            format!("{name}.handover_period must be longer than {name}.handover_length")
        }
        Some(_) if link.handover_length.is_zero() && link.handover_delay.is_zero() => {
            format!(
                "the {name} link's handovers do nothing; give handover_length or handover_delay"
            )
        }
        _ if !link.outage_at.is_empty() && link.outage_length.is_zero() => {
            format!("{name}.outage_at needs {name}.outage_length; give it like 500ms")
        }
        _ => return Ok(()),
    })
}
