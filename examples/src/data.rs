//! The bundled series. `examples/data/README.md` has their credits.

/// A time in years, and the reading then, if there was one.
pub type Series = Vec<(f64, Option<f64>)>;

/// The annual flow of the Nile at Aswan, in 10⁸ m³ (Cobb, 1978).
pub fn nile() -> Series {
    read(include_str!("../data/nile.csv"), 1871.0, 1.0)
}

/// Weekly CO₂ at Mauna Loa, in ppm (Keeling and Whorf, 2004).
pub fn co2() -> Series {
    read(include_str!("../data/co2.csv"), 1958.24, 7.0 / 365.25)
}

fn read(text: &str, start: f64, step: f64) -> Series {
    let values = text
        .lines()
        .skip(1)
        .map(|line| line.rsplit(',').next().and_then(|value| value.parse().ok()));
    (0..).map(|k| start + step * f64::from(k)).zip(values).collect()
}

#[test]
fn the_series_are_whole() {
    let gaps = |series: &Series| series.iter().filter(|(_, value)| value.is_none()).count();
    assert_eq!(
        [(nile().len(), gaps(&nile())), (co2().len(), gaps(&co2()))],
        [(100, 0), (2284, 59)]
    );
}
