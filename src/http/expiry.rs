//! Durations and times, as a query or a batch gives them.

use std::time::Duration;

use crate::edits::Time;

const TTL: &str = "give a time above 0, as seconds or like 15m, 12h or 30d";
const EXPIRES_AT: &str = "give a time like 2030-01-01T00:00:00Z, or seconds since 1970";

/// Returns `None` if neither `ttl` nor `expires_at` is given. The error gives the cause and the remedy.
pub(super) fn parse(ttl: Option<&str>, expires_at: Option<&str>, now: Time) -> Result<Option<Time>, String> {
    let time = match (ttl, expires_at) {
        (None, None) => return Ok(None),
        (Some(_), Some(_)) => return Err("there are both ttl and expires_at: keep one".into()),
        // humantime would read a capital M as months.
        (Some(ttl), None) if ttl.contains('M') => return Err(format!("ttl has a capital M: {TTL}")),
        (Some(ttl), None) => {
            let time = seconds(ttl).or_else(|| humantime::parse_duration(ttl).ok());
            let time =
                time.filter(|time| !time.is_zero()).ok_or_else(|| format!("ttl is not valid: {TTL}"))?;
            if now.is_near_unix_time(time) && is_plain_count(ttl) {
                return Err(
                    "ttl is about the present Unix time, and would last for decades: give that time as expires_at, or write a duration so long in years, like 55y".into(),
                );
            }
            now.after(time)
        }
        // A duration given as `expires_at` would be a time in the past, and would undo the key's edit.
        (None, Some(text)) if seconds(text).is_some_and(|time| Time(0).after(time) < Time::EARLIEST) => {
            return Err(format!(
                "expires_at is before 2001, so it may be a duration: for that use ttl, or else {EXPIRES_AT}"
            ));
        }
        (None, Some(text)) => {
            let time = seconds(text).or_else(|| timestamp(text));
            Time(0).after(time.ok_or_else(|| format!("expires_at is not valid: {EXPIRES_AT}"))?)
        }
    };
    if time > Time::LATEST {
        return Err("the expiry is after the year 9999: give seconds, and not milliseconds".into());
    }
    Ok(Some(time))
}

/// The parameter `hold` of a rollback.
pub(super) fn hold(text: &str) -> Result<Duration, &'static str> {
    // humantime would read a capital M as months.
    let time = if text.contains('M') {
        None
    } else {
        seconds(text).or_else(|| humantime::parse_duration(text).ok())
    };
    time.ok_or("give seconds, or a time like 15m, 2h or 7d; 0 ends a hold")
}

/// Whether `ttl` counts seconds or less, as a Unix time does, and not days or years.
fn is_plain_count(ttl: &str) -> bool {
    seconds(ttl).is_some() || ttl.trim_start().bytes().take_while(u8::is_ascii_digit).count() >= 10
}

/// Parses a number of seconds to the millisecond, since a binary fraction is seldom exactly what was
/// written.
fn seconds(text: &str) -> Option<Duration> {
    let seconds = text.parse().ok().filter(|seconds: &f64| seconds.is_finite() && *seconds >= 0.0)?;
    Some(Duration::from_millis((seconds * 1000.0).round() as u64))
}

/// Parses a date and time, and returns the time since 1970.
pub(super) fn timestamp(text: &str) -> Option<Duration> {
    // In a query, the + of an offset that was not escaped arrives as a space.
    let mended = text.rsplit_once(' ').map(|(time, offset)| format!("{time}+{offset}"));
    let time = [Some(text), mended.as_deref()]
        .into_iter()
        .flatten()
        .find_map(|text| chrono::DateTime::parse_from_rfc3339(text).ok())?;
    Some(Duration::new(time.timestamp().try_into().ok()?, time.timestamp_subsec_nanos()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_its_time_and_nothing_else_is_taken() {
        let now = Time(1000);
        for (ttl, millis) in [("900", 901_000), ("15m", 901_000), ("0.25", 1250), ("1h 30m", 5_401_000)] {
            assert_eq!(parse(Some(ttl), None, now), Ok(Some(Time(millis))), "{ttl}");
        }
        for text in [
            "1893456000",
            "1.893456e9",
            "2030-01-01T00:00:00Z",
            "2030-01-01T02:00:00+02:00",
            "2030-01-01T02:00:00 02:00",
        ] {
            assert_eq!(parse(None, Some(text), now), Ok(Some(Time(1_893_456_000_000))), "{text}");
        }
        for ttl in ["", "0", "-1", "NaN", "inf", "soon", "15M", "1e300", "9999years"] {
            assert!(parse(Some(ttl), None, now).is_err(), "{ttl}");
        }
        for text in [
            "",
            "-5",
            "3600",
            "20400101",
            "2030-01-01",
            "2030-01-01T00:00:00",
            "1969-01-01T00:00:00Z",
            "1893456000000",
        ] {
            assert!(parse(None, Some(text), now).is_err(), "{text}");
        }
        assert!(parse(Some("1"), Some("1"), now).is_err());
    }
}
