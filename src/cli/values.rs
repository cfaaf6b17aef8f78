//! Parsers for option values. None reads bad text as 0, as the originals do.

use std::str::FromStr;
use std::time::Duration;

use jiff::Timestamp;

use crate::topology::{NodeName, SLOT_COUNT, SlotSet};

/// Far beyond any use, and far below where time arithmetic overflows.
const LONGEST_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

pub fn whole<T: FromStr>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| "a whole number is expected, without separators or a unit".to_owned())
}

pub fn positive<T: FromStr>(text: &str) -> Result<T, String> {
    whole::<u64>(text)?;
    text.trim().parse().map_err(|_| "it must be at least 1".to_owned())
}

fn amount(text: &str) -> Result<f64, String> {
    let amount = text.trim().parse::<f64>().ok().filter(|amount| amount.is_finite() && *amount >= 0.0);
    amount
        .ok_or_else(|| "a number from 0 up is expected, with '.' as its decimal point and no unit".to_owned())
}

fn time(seconds: f64) -> Result<Duration, String> {
    Duration::try_from_secs_f64(seconds)
        .ok()
        .filter(|&time| time <= LONGEST_TIME)
        .ok_or_else(|| "that is over a year".to_owned())
}

pub fn seconds(text: &str) -> Result<Duration, String> {
    time(amount(text)?)
}

pub fn milliseconds(text: &str) -> Result<Duration, String> {
    time(amount(text)? / 1000.0)
}

fn above_zero(time: Duration) -> Result<Duration, String> {
    if time.is_zero() { Err("it must be above 0".to_owned()) } else { Ok(time) }
}

pub fn positive_seconds(text: &str) -> Result<Duration, String> {
    above_zero(seconds(text)?)
}

pub fn positive_milliseconds(text: &str) -> Result<Duration, String> {
    above_zero(milliseconds(text)?)
}

pub fn this_second() -> Timestamp {
    Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default()
}

/// A time with its offset from UTC, or in seconds since 1970. One without an offset could be meant in any zone.
pub fn past_time(text: &str) -> Result<Timestamp, String> {
    /// For a time that was taken on another machine.
    const CLOCK_SKEW_SECONDS: i64 = 60;
    let text = text.trim();
    let time = text.trim_start_matches('@').parse().map_or_else(|_| text.parse(), Timestamp::from_second);
    let time =
        time.map_err(|_| format!("a time such as {}, or seconds since 1970, is expected", this_second()))?;
    if time.as_second() > this_second().as_second() + CLOCK_SKEW_SECONDS {
        return Err(format!("that is in the future: it is {} now", this_second()));
    }
    Ok(time)
}

pub fn percentage(text: &str) -> Result<f64, String> {
    amount(text.trim().trim_end_matches('%'))
}

/// A percentage, as a fraction.
pub fn share(text: &str) -> Result<f64, String> {
    let percent = percentage(text).ok().filter(|percent| (1.0..=100.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or_else(|| "a percentage from 1 to 100 is expected".to_owned())
}

pub fn slot_count(text: &str) -> Result<usize, String> {
    Some(whole(text)?)
        .filter(|&count| count <= SLOT_COUNT)
        .ok_or_else(|| format!("there are only {SLOT_COUNT} slots"))
}

/// Parses slots, also as `check` prints them: `[0-99],[4000]`.
pub fn slots(text: &str) -> Result<SlotSet, String> {
    let slots: SlotSet = text.trim().replace(['[', ']'], "").parse()?;
    Some(slots)
        .filter(|slots| !slots.is_empty())
        .ok_or_else(|| "slots such as 0-99,4000 are expected".to_owned())
}

#[derive(Debug, Clone)]
pub struct Weight {
    pub node: NodeName,
    pub weight: f64,
}

pub fn weight(text: &str) -> Result<Weight, String> {
    let (node, weight) = text.rsplit_once('=').ok_or("NODE=WEIGHT is expected")?;
    let weight = amount(weight)?;
    if weight != 0.0 && !(1e-9..=1e15).contains(&weight) {
        return Err("a weight is 0, or from 1e-9 to 1e15".to_owned());
    }
    Ok(Weight { node: node.parse()?, weight })
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;

    use super::*;

    #[test]
    fn nothing_doubtful_passes_as_a_number() {
        for text in ["", "ten", "1,5", "-1", "NaN", "inf", "5s", "1e400"] {
            assert!(
                seconds(text).is_err() && percentage(text).is_err() && weight(&format!("a={text}")).is_err(),
                "{text}"
            );
        }
        assert!(
            positive::<NonZeroUsize>("0").is_err()
                && slot_count("16385").is_err()
                && seconds("1e18").is_err()
        );
    }

    #[test]
    fn a_time_needs_its_zone_and_lies_in_the_past() {
        for text in ["2020-01-31T09:00:00Z", "2020-01-31 10:00:00+01:00", "1580461200", "@1580461200"] {
            assert_eq!(past_time(text).map(Timestamp::as_second), Ok(1_580_461_200), "{text}");
        }
        for text in ["", "now", "2020-01-31", "2020-01-31T09:00:00", "9000-01-01T00:00:00Z", "1580461200000"]
        {
            assert!(past_time(text).is_err(), "{text}");
        }
    }

    #[test]
    fn harmless_decoration_passes() {
        assert_eq!(percentage(" 2.5% "), Ok(2.5));
        assert_eq!(slot_count("100\r"), Ok(100));
    }
}
