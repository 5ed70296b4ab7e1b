//! The types, and the arithmetic between them.

use std::fmt;
use std::ops::{Div, Mul};
use std::time::Duration;

/// A number of bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bytes(pub u64);

/// A data rate. The field is in bits per second; the methods name their unit.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Bandwidth(pub f64);

/// A probability or a part of a whole, from 0 to 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(pub f64);

impl Bandwidth {
    /// A rate in megabits per second.
    pub const fn mbit(megabits: f64) -> Self {
        Self(megabits * 1e6)
    }

    /// A rate in bytes per second.
    pub const fn from_bytes_per_second(bytes: f64) -> Self {
        Self(bytes * 8.0)
    }

    /// The rate in bytes per second.
    pub const fn bytes_per_second(self) -> f64 {
        self.0 / 8.0
    }

    /// The rate in megabits per second.
    pub const fn as_mbit(self) -> f64 {
        self.0 / 1e6
    }

    /// How long `bytes` take at this rate, which is [`Duration::MAX`] at a rate of zero.
    pub fn time_for(self, bytes: Bytes) -> Duration {
        Duration::try_from_secs_f64(bytes.0 as f64 * 8.0 / self.0).unwrap_or(Duration::MAX)
    }

    /// How much passes in `time` at this rate.
    pub fn bytes_in(self, time: Duration) -> Bytes {
        Bytes((self.0 * time.as_secs_f64() / 8.0).round() as u64)
    }
}

impl Share {
    /// A share in hundredths.
    pub const fn percent(hundredths: f64) -> Self {
        Self(hundredths / 100.0)
    }

    /// The share in hundredths, rounded so that 7% does not come back as 7.000000000000001%.
    pub fn as_percent(self) -> f64 {
        (self.0 * 1e11).round() / 1e9
    }
}

impl Mul<f64> for Bandwidth {
    type Output = Self;

    fn mul(self, gain: f64) -> Self {
        Self(self.0 * gain)
    }
}

impl Mul<Share> for Bandwidth {
    type Output = Self;

    fn mul(self, share: Share) -> Self {
        self * share.0
    }
}

impl Div<f64> for Bandwidth {
    type Output = Self;

    fn div(self, parts: f64) -> Self {
        Self(self.0 / parts)
    }
}

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [
            ("MB", 1_000_000),
            ("MiB", 1 << 20),
            ("kB", 1000),
            ("KiB", 1 << 10),
        ];
        let (unit, size) = units
            .into_iter()
            .find(|(_, size)| self.0.is_multiple_of(*size))
            .unwrap_or(("B", 1));
        write!(f, "{} {unit}", self.0 / size)
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} Mbit/s", self.as_mbit())
    }
}

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.as_percent())
    }
}
