//! Charts of one simulated transfer of each variant, sampled as it goes.

use crate::Error;
use crate::report::Report;
use crate::report::chart::{Axis, Chart, Line};
use crate::sim::{Sample, trace};
use crate::variant::Variant;

/// About one for every two pixels, which also bounds the size of the page.
const MAX_POINTS: usize = 250;
/// Time is shown up to this multiple of the quickest transfer's, so that a very slow baseline does not
/// set the scale.
const MAX_VIEW: f64 = 2.0;

/// The samples of the measured flow.
pub(super) struct Timeline {
    traces: Vec<(Variant, Vec<Sample>)>,
    /// Where the time axis ends, in seconds.
    end: f64,
}

impl Timeline {
    pub(super) fn run(report: &Report, seed: u64) -> Result<Self, Error> {
        let mut traces = Vec::new();
        for trials in &report.trials {
            let mut samples = trace(&report.scenario, trials.variant, seed)?;
            samples.retain(|sample| sample.flow == 0);
            // Rivals may go on after the measured flow has finished.
            let size = report.scenario.work.size.map_or(u64::MAX, |size| size.0);
            samples.truncate(samples.partition_point(|s| s.delivered_bytes < size) + 1);
            samples.shrink_to_fit();
            traces.push((trials.variant, samples));
        }
        let ends = traces.iter().filter_map(|(_, samples)| samples.last());
        let quickest = ends.map(|last| last.seconds).fold(f64::INFINITY, f64::min);
        Ok(Self {
            traces,
            end: quickest * MAX_VIEW,
        })
    }

    pub(super) fn round_trips(&self) -> Chart {
        let points = |samples: &[Sample]| {
            // Until the body flows, the sender's figure may still be its initial guess.
            let flowing = samples.iter().filter(|sample| sample.delivered_bytes > 0);
            distribution(flowing.filter_map(|s| Some(s.rtt_seconds? * 1e3)).collect())
        };
        Chart {
            title: "Latency distribution",
            x: Axis::Scale("Round-trip time, ms"),
            y: Axis::Percent("Share of the time at or below"),
            lines: self.lines(points),
        }
    }

    pub(super) fn over_time(
        &self,
        title: &'static str,
        y: &'static str,
        figure: impl Fn(&Sample) -> Option<f64>,
    ) -> Chart {
        let points = |samples: &[Sample]| {
            let shown = samples.iter().take_while(|s| s.seconds <= self.end);
            let all: Vec<_> = shown
                .filter_map(|s| Some((s.seconds, figure(s)?)))
                .collect();
            thin(&all)
        };
        Chart {
            title,
            x: Axis::Scale("Time, s"),
            y: Axis::Scale(y),
            lines: self.lines(points),
        }
    }

    fn lines(&self, points: impl Fn(&[Sample]) -> Vec<(f64, f64)>) -> Vec<Line> {
        let line = |(variant, samples): &(Variant, Vec<Sample>)| Line {
            variant: *variant,
            points: points(samples),
        };
        self.traces.iter().map(line).collect()
    }
}

/// Keeps the highest of each few neighbours, so that no peak is lost.
fn thin(points: &[(f64, f64)]) -> Vec<(f64, f64)> {
    let groups = points.chunks(points.len().div_ceil(MAX_POINTS).max(1));
    let peaks = groups.filter_map(|group| group.iter().max_by(|a, b| a.1.total_cmp(&b.1)));
    peaks.copied().collect()
}

/// Values, each with the percentage of all that are no greater.
fn distribution(mut values: Vec<f64>) -> Vec<(f64, f64)> {
    values.sort_by(f64::total_cmp);
    let count = values.len() as f64;
    let ranked = values.iter().zip(1..);
    let points: Vec<_> = ranked
        .map(|(value, rank)| (*value, f64::from(rank) * 100.0 / count))
        .collect();
    let foot = values.first().map(|least| (*least, 0.0));
    foot.into_iter().chain(thin(&points)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn thinning_keeps_a_lone_peak() {
        let mut points: Vec<_> = (0..10_000).map(|x| (f64::from(x), 1.0)).collect();
        points[4321].1 = 9.0;
        let thinned = thin(&points);
        assert!(thinned.len() <= MAX_POINTS);
        assert!(thinned.contains(&(4321.0, 9.0)));
    }

    #[test]
    fn a_distribution_rises_from_none_to_all() {
        let expected = [(10.0, 0.0), (10.0, 50.0), (30.0, 100.0)];
        assert_eq!(distribution(vec![30.0, 10.0]), expected);
        assert_eq!(distribution(Vec::new()), []);
    }
}
