//! Space against the false-positive rate, as SVG on logarithmic axes. No user text enters it.

use crate::bloom::{Delta, Shape};
use crate::schemes::{Comparison, fano_bits_per_key, one_sided_bits_per_key};

const LEFT: f64 = 70.0;
const TOP: f64 = 50.0;
const WIDTH: f64 = 520.0;
const HEIGHT: f64 = 380.0;

/// Bits a key, as a function of the rate.
type Curve<'a> = &'a dyn Fn(f64) -> f64;

struct Axes {
    /// The rate runs from 0.5 down to ten to the minus this; the bits, from 0.1 up to ten to `rows`.
    columns: i32,
    rows: i32,
}

impl Axes {
    fn x(&self, rate: f64) -> f64 {
        LEFT + WIDTH * (0.5 / rate).log10() / (f64::from(self.columns) + 0.5f64.log10())
    }

    fn y(&self, bits: f64) -> f64 {
        TOP + HEIGHT * (f64::from(self.rows) - bits.max(1e-3).log10()) / f64::from(self.rows + 1)
    }

    fn curve(&self, bits: Curve<'_>) -> String {
        let rates =
            (0..=120).map(|step| 0.5 * (2.0 * 10f64.powi(-self.columns)).powf(f64::from(step) / 120.0));
        rates.map(|rate| format!("{:.1},{:.1} ", self.x(rate), self.y(bits(rate)))).collect()
    }

    fn grid(&self) -> String {
        let (right, bottom) = (LEFT + WIDTH, TOP + HEIGHT);
        let columns = (1..=self.columns).map(|power| {
            let x = self.x(10f64.powi(-power));
            format!(r##"<path d="M{x:.1} {TOP}V{bottom}" stroke="#e2e2e2"/><text x="{x:.1}" y="{}" text-anchor="middle">1e-{power}</text>"##, bottom + 20.0)
        });
        let rows = (-1..=self.rows).map(|power| {
            let (bits, y) = (10f64.powi(power), self.y(10f64.powi(power)));
            format!(r##"<path d="M{LEFT} {y:.1}H{right}" stroke="#e2e2e2"/><text x="{}" y="{:.1}" text-anchor="end">{bits}</text>"##, LEFT - 8.0, y + 4.0)
        });
        columns.chain(rows).collect()
    }
}

pub(super) fn draw(comparison: &Comparison) -> String {
    let Comparison { keys, delta, schemes, lower_bounds, .. } = comparison;
    let row = |name: &str| schemes.iter().find(|row| row.scheme.starts_with(name));
    let measured = |name: &str| Some(row(name)?.measured.as_ref()?.bits_per_key);
    let table = measured("compact").or(row("compact").map(|row| row.theory.bits_per_key)).unwrap_or(1.0);
    let axes = Axes {
        columns: (-delta.get().log10().floor() as i32).max(6),
        rows: (table.log10().ceil() as i32).max(3),
    };
    let bloom = |rate: f64| {
        Delta::new(rate.clamp(1e-12, 0.5))
            .map_or(0.0, |delta| Shape::for_rate(*keys, delta).bits as f64 / *keys as f64)
    };
    let curves: [(&str, &str, Curve<'_>); 6] = [
        ("One-hash bit array", "#c2571a", &|rate| 1.0 / rate),
        ("Compact FKS (exact)", "#1b7a4b", &|_| table),
        ("Bound: exact set", "#1b7a4b", &|_| lower_bounds.exact),
        ("Bloom filter", "#2458c5", &bloom),
        ("Bound: one-sided filter", "#2458c5", &one_sided_bits_per_key),
        ("Bound: any error (Fano)", "#555555", &fano_bits_per_key),
    ];
    let (mut marks, legend) = (String::new(), LEFT + WIDTH + 24.0);
    for ((name, colour, bits), y) in curves.into_iter().zip((70..).step_by(26)) {
        let pen = format!(
            r#"fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{}""#,
            if name.starts_with("Bound") { "6 4" } else { "none" }
        );
        marks += &format!(r#"<polyline points="{}" {pen} clip-path="url(#frame)"/>"#, axes.curve(bits));
        marks += &format!(
            r#"<path d="M{legend} {y}h26" {pen}/><text x="{}" y="{}">{name}</text>"#,
            legend + 34.0,
            y + 4
        );
    }
    for bits in ["one-hash", "compact", "Bloom"].into_iter().filter_map(measured) {
        marks += &format!(
            r#"<circle cx="{:.1}" cy="{:.1}" r="4" clip-path="url(#frame)"/>"#,
            axes.x(delta.get()),
            axes.y(bits)
        );
    }
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 840 490" width="840" height="490" font-family="sans-serif" font-size="13">
<rect width="840" height="490" fill="#fff"/>
<clipPath id="frame"><rect x="{LEFT}" y="{TOP}" width="{WIDTH}" height="{HEIGHT}"/></clipPath>
<text x="{LEFT}" y="30" font-size="16" font-weight="bold">Space against false-positive rate, for {keys} keys</text>
{}
{marks}
<circle cx="{}" cy="226" r="4"/><text x="{}" y="230">Measured at δ = {delta}</text>
<text x="330" y="476" text-anchor="middle">false-positive rate δ</text>
<text transform="translate(20 240) rotate(-90)" text-anchor="middle">bits a key</text>
</svg>
"##,
        axes.grid(),
        legend + 13.0,
        legend + 34.0,
    )
}
