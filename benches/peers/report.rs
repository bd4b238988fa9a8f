//! Medians, Markdown tables, and the chart.

use std::time::Instant;

use crate::peer;

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// Takes `rounds` turns through `measure`, and gives the median of each of its figures.
pub(crate) fn medians<const N: usize>(rounds: usize, mut measure: impl FnMut() -> [f64; N]) -> [f64; N] {
    let turns: Vec<[f64; N]> = (0..rounds).map(|_| measure()).collect();
    std::array::from_fn(|figure| median(turns.iter().map(|turn| turn[figure]).collect()))
}

pub(crate) fn timed<T>(work: impl FnOnce() -> T) -> (T, f64) {
    let started = Instant::now();
    let result = work();
    (result, started.elapsed().as_secs_f64())
}

/// Runs a part, then says how much a hypervisor got in its way.
pub(crate) fn with_steal(part: impl FnOnce()) {
    let ticks = || {
        let stat = std::fs::read_to_string("/proc/stat").unwrap();
        let fields: Vec<f64> = stat.split_whitespace().skip(1).take(8).map(|n| n.parse().unwrap()).collect();
        (fields[7], fields.iter().sum::<f64>())
    };
    let before = ticks();
    part();
    let after = ticks();
    println!(
        "\nThe host withheld {:.0}% of the processors' time.",
        100.0 * (after.0 - before.0) / (after.1 - before.1)
    );
}

pub(crate) fn heading(title: &str, columns: &[&str]) {
    println!("\n{title}\n\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

pub(crate) fn figure(value: f64) -> String {
    format!("{value:.*}", (2 - value.log10().floor() as i32).clamp(0, 3) as usize)
}

/// A row of the chart.
struct Bar {
    label: &'static str,
    ratio: f64,
    target: f64,
}

#[derive(Default)]
pub(crate) struct Report {
    hides_targets: bool,
    notes: Vec<String>,
    /// The ratio and the target of the last row, if it has a target.
    last: Option<(f64, f64)>,
    bars: Vec<Bar>,
}

impl Report {
    /// Targets are set for ten million keys. A smaller workload shows its ratios alone.
    pub(crate) fn show_targets(&mut self, has_targets: bool) {
        self.hides_targets = !has_targets;
    }

    /// Puts the last row in the chart, if it has a target, and no earlier workload has given the `label`.
    pub(crate) fn draw(&mut self, label: &'static str) {
        if self.bars.iter().all(|bar| bar.label != label) {
            self.bars.extend(self.last.map(|(ratio, target)| Bar { label, ratio, target }));
        }
    }

    pub(crate) fn ratio_heading(&self, title: &str) {
        heading(&peer::named_in(title), &["", "memberd", "peer", "times better", "target"]);
    }

    /// Two costs, so that less is better, and the least ratio of theirs to ours that will do.
    pub(crate) fn ratio(&mut self, what: &str, unit: &str, [ours, theirs]: [f64; 2], target: Option<f64>) {
        self.row(what, unit, [ours, theirs], theirs / ours, target);
    }

    /// Two rates, so that more is better.
    pub(crate) fn rates(&mut self, what: &str, [ours, theirs]: [f64; 2], target: Option<f64>) {
        self.row(what, "/s", [ours, theirs], ours / theirs, target);
    }

    /// For after the table.
    pub(crate) fn note(&mut self, text: String) {
        self.notes.push(text);
    }

    pub(crate) fn print_notes(&mut self) {
        self.notes.drain(..).for_each(|note| println!("\n{note}"));
    }

    fn row(&mut self, what: &str, unit: &str, [ours, theirs]: [f64; 2], ratio: f64, target: Option<f64>) {
        let what = peer::named_in(what);
        let target = if self.hides_targets { None } else { target };
        let verdict = target.map_or(String::new(), |target| {
            format!("{}: {}", figure(target), if ratio >= target { "met" } else { "**missed**" })
        });
        println!(
            "| {what} | {} {unit} | {} {unit} | {} | {verdict} |",
            figure(ours),
            figure(theirs),
            figure(ratio)
        );
        self.last = target.map(|target| (ratio, target));
    }

    /// Bars from 1 on a logarithmic axis, each with a tick at its target.
    pub(crate) fn chart(&self) -> String {
        // A very poor ratio stops short of the labels.
        let x = |ratio: f64| 520.0 + 150.0 * ratio.max(0.25).log10();
        let bottom = 60 + 26 * self.bars.len();
        let grid = [0.3, 1.0, 3.0, 10.0, 30.0, 100.0].map(|ratio| {
            format!(r##"<path d="M{0:.1} 50V{bottom}" stroke="#ddd"/><text x="{0:.1}" y="{1}" text-anchor="middle">{ratio}×</text>"##, x(ratio), bottom + 18)
        });
        let bars = self.bars.iter().zip((70..).step_by(26)).map(|(Bar { label, ratio, target }, y)| {
            let colour = if ratio >= target { "#2458c5" } else { "#c2571a" };
            format!(
                r##"<text x="420" y="{0}" text-anchor="end">{1}</text><path d="M520 {y}H{2:.1}" stroke="{colour}" stroke-width="14"/><path d="M{3:.1} {4}v22" stroke="#000" stroke-width="2"/><text x="{5:.1}" y="{0}">{6}×</text>"##,
                y + 4,
                label,
                x(*ratio),
                x(*target),
                y - 11,
                x(ratio.max(*target).max(1.0)) + 8.0,
                figure(*ratio)
            )
        });
        let title = peer::named_in("How many times better than {peer}; a black tick marks the target");
        let height = bottom + 34;
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="100 0 780 {height}" width="780" font-family="sans-serif" font-size="13">
<rect x="100" width="780" height="{height}" fill="#fff"/>
<text x="490" y="28" text-anchor="middle" font-size="15" font-weight="bold">{title}</text>
{}
</svg>
"##,
            grid.into_iter().chain(bars).collect::<Vec<_>>().join("\n")
        )
    }
}
