//! Quantities as people read them. The command shares this file, and nothing in it allocates.

use std::fmt::{Display, Formatter, Result};

pub struct Size(pub u64);
pub struct Nanoseconds(pub u64);
pub struct Count(pub u64);

impl Display for Size {
    fn fmt(&self, f: &mut Formatter) -> Result {
        scaled(f, self.0, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB"])
    }
}

impl Display for Nanoseconds {
    fn fmt(&self, f: &mut Formatter) -> Result {
        scaled(f, self.0, 1000.0, &["ns", "µs", "ms", "s"])
    }
}

impl Display for Count {
    fn fmt(&self, f: &mut Formatter) -> Result {
        match self.0 {
            small @ 0..1000 => write!(f, "{small}"),
            large => write!(f, "{},{:03}", Count(large / 1000), large % 1000),
        }
    }
}

/// Three significant digits in the largest unit that fits, with no trailing zeros.
fn scaled(f: &mut Formatter, amount: u64, base: f64, units: &[&str]) -> Result {
    if amount == 0 {
        return f.write_str("0");
    }
    let (mut value, mut unit) = (amount as f64, 0);
    while value.round() >= base && unit + 1 < units.len() {
        value /= base;
        unit += 1;
    }
    let precision = match value {
        ..10.0 => 100.0,
        10.0..100.0 => 10.0,
        _ => 1.0,
    };
    write!(f, "{} {}", (value * precision).round() / precision, units[unit])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn three_digits_in_the_largest_unit() {
        let sizes = [0, 1023, 1536, 64 << 20, (1 << 30) - 1].map(|n| Size(n).to_string());
        assert_eq!(sizes, ["0", "1023 B", "1.5 KiB", "64 MiB", "1 GiB"]);
        let times = [12_345, 999_999, 4_000_000_000_000].map(|n| Nanoseconds(n).to_string());
        assert_eq!(times, ["12.3 µs", "1 ms", "4000 s"]);
        assert_eq!(Count(1_002_030).to_string(), "1,002,030");
    }
}
