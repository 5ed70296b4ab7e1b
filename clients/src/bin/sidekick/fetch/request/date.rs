//! Dates as cookies and people write them.

use std::time::{Duration, SystemTime};

const MONTHS: [&str; 12] = [
    "jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec",
];

/// The zones that RFC 5322, section 4.3 names, with their hours behind UTC.
const ZONES: [(&str, i64); 8] = [
    ("edt", 4),
    ("est", 5),
    ("cdt", 5),
    ("cst", 6),
    ("mdt", 6),
    ("mst", 7),
    ("pdt", 7),
    ("pst", 8),
];

#[derive(Default)]
struct Fields {
    year: Option<u32>,
    month: Option<u32>,
    day: Option<u32>,
    time: Option<[u32; 3]>,
    seconds_behind: i64,
}

/// Takes the parts in any order, as RFC 6265, section 5.1.1 does. It also reads `20261224`,
/// `2026-12-24` and a zone such as `+0100`. A date before 1970 counts as the start of 1970.
pub fn parse(text: &str) -> Option<SystemTime> {
    let text = text.to_ascii_lowercase();
    if let Ok(time) = humantime::parse_rfc3339_weak(&text.to_ascii_uppercase()) {
        return Some(time);
    }
    let mut fields = Fields::default();
    for word in text.split_whitespace() {
        if let Some(seconds) = offset(word).filter(|_| fields.time.is_some()) {
            fields.seconds_behind = -seconds;
        } else {
            let tokens = word.split(|c: char| !c.is_ascii_alphanumeric() && c != ':');
            tokens.for_each(|token| fields.take(token));
        }
    }
    fields.time()
}

fn offset(word: &str) -> Option<i64> {
    let is_offset = word.len() == 5 && word.starts_with(['+', '-']);
    let number: i64 = word.parse().ok().filter(|_| is_offset)?;
    Some(number / 100 * 3600 + number % 100 * 60)
}

impl Fields {
    fn take(&mut self, token: &str) {
        let numbers: Option<Vec<u32>> = token.split(':').map(|part| part.parse().ok()).collect();
        match (numbers.as_deref(), token.len()) {
            (Some(&[hour, minute]), _) => self.time = Some([hour, minute, 0]),
            (Some(&[hour, minute, second]), _) => self.time = Some([hour, minute, second]),
            (Some(&[date]), 8) => {
                (self.year, self.month) = (Some(date / 10_000), Some(date / 100 % 100));
                self.day = Some(date % 100);
            }
            (Some(&[month]), ..=2) if self.year.is_some() && self.month.is_none() => {
                self.month = Some(month);
            }
            (Some(&[day]), ..=2) if self.day.is_none() => self.day = Some(day),
            (Some(&[year @ ..70]), 2) => self.year = Some(2000 + year),
            (Some(&[year]), 2) => self.year = Some(1900 + year),
            (Some(&[year]), 4) => self.year = Some(year),
            _ => {
                let month = MONTHS.iter().zip(1..).find(|(m, _)| token.starts_with(*m));
                self.month = self.month.or(month.map(|(_, number)| number));
                if let Some((_, hours)) = ZONES.iter().find(|(zone, _)| *zone == token) {
                    self.seconds_behind = hours * 3600;
                }
            }
        }
    }

    fn time(self) -> Option<SystemTime> {
        let (year, month, day) = (self.year?, self.month?, self.day?);
        if year < 1970 {
            return Some(SystemTime::UNIX_EPOCH);
        }
        let [hour, minute, second] = self.time.unwrap_or_default();
        let text = format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}Z");
        let time = humantime::parse_rfc3339(&text).ok()?;
        let shift = Duration::from_secs(self.seconds_behind.unsigned_abs());
        match self.seconds_behind {
            0.. => time.checked_add(shift),
            _ => time.checked_sub(shift),
        }
    }
}
