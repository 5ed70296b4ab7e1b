//! Scenario values as text, for `#[serde(with)]`, so that files and overrides are read by the same
//! code.

use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sidekick::tunnel::Mode;
use sidekick::{AckPolicy, Controller, SlowStartKind, Stack};
use sidekick_protocol::{Assist, EackKind};
use sidekick_units::{Bandwidth, Bytes, Share, parse_time};

pub(crate) trait Text: Sized {
    fn read(text: &str) -> Result<Self, String>;
    fn write(&self) -> String;
}

pub(crate) fn serialize<T: Text, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    value.write().serialize(to)
}

/// Takes bare numbers too, so that a missing unit gets the unit's own message.
pub(crate) fn deserialize<'de, T: Text, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(from)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    T::read(text.trim()).map_err(D::Error::custom)
}

/// For keys that may be left out.
pub(crate) mod optional {
    use super::{Deserializer, Serialize, Serializer, Text};

    pub(crate) fn serialize<T: Text, S: Serializer>(
        value: &Option<T>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        value.as_ref().map(T::write).serialize(to)
    }

    pub(crate) fn deserialize<'de, T: Text, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Option<T>, D::Error> {
        super::deserialize(from).map(Some)
    }
}

/// Reads with `FromStr` and writes with `Display`.
macro_rules! text_by_parsing {
    ($($type:ty),*) => {$(
        impl $crate::text::Text for $type {
            fn read(text: &str) -> Result<Self, String> {
                text.parse::<Self>().map_err(|error| error.to_string())
            }

            fn write(&self) -> String {
                self.to_string()
            }
        }
    )*};
}
pub(crate) use text_by_parsing;

text_by_parsing!(AckPolicy, Assist, Mode, SlowStartKind, Stack);
text_by_parsing!(Bandwidth, Bytes, Share, bool);

/// The same for numbers, whose own errors do not say what is wanted.
macro_rules! number_as_text {
    ($type:ty, $wanted:literal) => {
        impl Text for $type {
            fn read(text: &str) -> Result<Self, String> {
                let number = text
                    .parse()
                    .ok()
                    .filter(|&n: &Self| f64::from(n).is_finite());
                number.ok_or_else(|| format!("{text:?} is not {}", $wanted))
            }

            fn write(&self) -> String {
                self.to_string()
            }
        }
    };
}

number_as_text!(u8, "a whole number from 0 to 255");
number_as_text!(u16, "a whole number from 0 to 65535");
number_as_text!(f64, "a number; write it like 5 or 2.5");

impl Text for Duration {
    fn read(text: &str) -> Result<Self, String> {
        // A day at most keeps all sums of times far from overflow.
        match parse_time(text)? {
            time if time.as_secs_f64() <= 86_400.0 => Ok(time),
            _ => Err(format!("{text:?} is too long a time; give up to a day")),
        }
    }

    fn write(&self) -> String {
        format!("{self:?}")
    }
}

/// Times with commas between them, or a TOML array of times.
impl Text for Vec<Duration> {
    fn read(text: &str) -> Result<Self, String> {
        let list = text.strip_prefix('[').and_then(|t| t.strip_suffix(']'));
        let times = list.unwrap_or(text).split_terminator(',');
        times
            .map(|time| Duration::read(time.trim().trim_matches('"')))
            .collect()
    }

    fn write(&self) -> String {
        let times: Vec<_> = self.iter().map(Text::write).collect();
        times.join(", ")
    }
}

/// The lab knows one controller more than `--cc` does.
impl Text for Controller {
    fn read(text: &str) -> Result<Self, String> {
        let strict = Self::Strict.to_string();
        if text == strict {
            return Ok(Self::Strict);
        }
        text.parse().map_err(|error| format!("{error}, {strict}"))
    }

    fn write(&self) -> String {
        self.to_string()
    }
}

const EACK_NAMES: [(&str, EackKind); 2] = [
    ("riblt", EackKind::Riblt),
    ("power-sums", EackKind::PowerSums),
];

impl Text for EackKind {
    fn read(text: &str) -> Result<Self, String> {
        let found = EACK_NAMES.into_iter().find(|(name, _)| *name == text);
        let (_, kind) = found.ok_or(format!(
            "{text:?} is not a sketch; choose riblt or power-sums"
        ))?;
        Ok(kind)
    }

    fn write(&self) -> String {
        let found = EACK_NAMES.into_iter().find(|(_, kind)| kind == self);
        found.map_or_else(|| format!("{self:?}"), |(name, _)| name.into())
    }
}
