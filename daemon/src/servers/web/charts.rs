//! Charts, drawn as SVG. Their colours are the light theme's, which `charts.css` replaces in the dark.

use jiff::civil::Date;
use maud::{Markup, PreEscaped, html};
use plotters::prelude::{
    ChartBuilder, Color, DashedLineSeries, IntoDrawingArea, IntoFont, RGBColor, Rectangle,
    SVGBackend, Text,
};

use super::history::Reading;

/// In the order of a reading's numbers.
pub const TIERS: [&str; 5] = ["Primary", "Level 1", "Level 2", "Cloud", "Backups"];
const TIER_COLOURS: [RGBColor; 5] = [
    RGBColor(0x2f, 0x6f, 0xe0),
    RGBColor(0x1f, 0xb2, 0xa6),
    RGBColor(0xe9, 0xa2, 0x3b),
    RGBColor(0xb0, 0x6a, 0xd9),
    RGBColor(0x9a, 0xa7, 0xb8),
];
const INK: RGBColor = RGBColor(0x56, 0x61, 0x73);
const GRID: RGBColor = RGBColor(0xe2, 0xe6, 0xec);
/// The fewest days that a chart shows, so that a young history is not a few broad slabs.
const LEAST_DAYS: i64 = 14;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quantity {
    Bytes,
    Cost,
}

/// Stacked bars, one for each day that has a reading. Those after `today` are a forecast, and paler.
pub struct Stack<'a> {
    pub readings: &'a [Reading],
    pub today: Date,
    pub quantity: Quantity,
}

#[expect(clippy::cast_precision_loss, reason = "a picture needs no more")]
pub fn real(number: u64) -> f64 {
    number as f64
}

impl Stack<'_> {
    fn values(&self, reading: &Reading) -> [f64; 5] {
        if self.quantity == Quantity::Bytes { reading.bytes.map(real) } else { reading.cost }
    }

    fn offset(&self, date: Date) -> f64 {
        f64::from(i32::try_from(date.duration_since(self.today).as_hours() / 24).unwrap_or(0))
    }

    /// The size of the axis's unit and its name, and the top of the axis in that unit.
    fn scale(&self) -> (f64, &'static str, f64) {
        let most =
            self.readings.iter().map(|own| self.values(own).iter().sum()).fold(0.0, f64::max);
        let units = (0..)
            .zip([" B", " KiB", " MiB", " GiB", " TiB", " PiB"])
            .map(|(power, name)| (1024f64.powi(power), name));
        let fitting = units.take_while(|(size, _)| *size <= most.max(1.0)).last();
        let (size, name) =
            fitting.filter(|_| self.quantity == Quantity::Bytes).unwrap_or((1.0, ""));
        (size, name, if most > 0.0 { most / size * 1.12 } else { 1.0 })
    }

    fn draw(&self, (width, height): (u32, u32), svg: &mut String) -> Option<()> {
        let (unit, unit_name, top) = self.scale();
        let last = self.offset(self.readings.last()?.date).max(0.0);
        let first =
            self.offset(self.readings.first()?.date).min(last - real(LEAST_DAYS.unsigned_abs()));
        let (area, font) = (
            SVGBackend::with_string(svg, (width, height)).into_drawing_area(),
            ("sans-serif", 15).into_font().color(&INK),
        );
        let mut builder = ChartBuilder::on(&area);
        builder.margin_top(4).margin_right(20).x_label_area_size(24).y_label_area_size(64);
        let mut chart = builder.build_cartesian_2d(first - 0.5..last + 0.5, 0.0..top).ok()?;
        let date = |offset: &f64| {
            let since = jiff::SignedDuration::from_secs_f64(offset.round() * 86_400.0);
            self.today
                .checked_add(since)
                .map_or_else(|_| String::new(), |date| date.strftime("%b %-d").to_string())
        };
        let amount = |value: &f64| {
            format!(
                "{}{unit_name}",
                format!("{value:.3}").trim_end_matches('0').trim_end_matches('.')
            )
        };
        let mut mesh = chart.configure_mesh();
        mesh.disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(GRID)
            .label_style(font.clone());
        mesh.x_labels((width as usize / 90).min(10))
            .y_labels(6)
            .x_label_formatter(&date)
            .y_label_formatter(&amount)
            .draw()
            .ok()?;
        let half = if f64::from(width) / (last - first) < 7.0 { 0.5 } else { 0.4 };
        for reading in self.readings {
            let (at, mut below) = (self.offset(reading.date), 0.0);
            let opacity = if reading.date > self.today || reading.is_partial { 0.45 } else { 1.0 };
            let parts = self
                .values(reading)
                .into_iter()
                .zip(TIER_COLOURS)
                .filter(|(value, _)| *value > 0.0);
            let bars = parts.map(|(value, colour)| {
                let above = below + value / unit;
                Rectangle::new(
                    [(at - half, above), (at + half, std::mem::replace(&mut below, above))],
                    colour.mix(opacity).filled(),
                )
            });
            chart.draw_series(bars).ok()?;
        }
        if last > 0.0 {
            chart
                .draw_series(DashedLineSeries::new([(0.5, 0.0), (0.5, top)], 3, 3, INK.into()))
                .ok()?;
            chart.draw_series([Text::new("\u{a0}\u{a0}Forecast", (0.5, top), font)]).ok()?;
        }
        area.present().ok()
    }

    /// The chart for a place of this width, and again for a phone, since scaled text would be too small.
    pub fn render(&self, width: u32, label: &str) -> Markup {
        let drawn = |size| {
            let mut svg = String::new();
            // It holds no text but dates and numbers.
            PreEscaped(self.draw(size, &mut svg).map(|()| svg).unwrap_or_default())
        };
        let is_used = |tier: &usize| self.readings.iter().any(|own| self.values(own)[*tier] > 0.0);
        html! {
            .chart role="img" aria-label=(label) {
                .wide { (drawn((width, 240))) }
                .narrow { (drawn((340, 220))) }
            }
            ul.legend {
                @for tier in (0..TIERS.len()).filter(is_used) {
                    li { (swatch(tier)) (TIERS[tier]) }
                }
            }
        }
    }
}

pub fn swatch(tier: usize) -> Markup {
    html! {
        span class={ "swatch tier-" (tier) } {}
    }
}

/// A part of a map, in percent of the whole.
pub type Frame = streemap::Rect<f64>;

/// Divides a frame among weights that are in falling order, into parts that are as square as they can
/// be in a map that is `aspect` times as wide as high.
pub fn divide(frame: Frame, aspect: f64, weights: impl Iterator<Item = u64>) -> Vec<Frame> {
    let mut parts: Vec<_> = weights.map(|weight| (real(weight.max(1)), frame)).collect();
    let stretched = Frame { x: frame.x * aspect, w: frame.w * aspect, ..frame };
    streemap::squarify(stretched, &mut parts, |part| part.0, |part, own| part.1 = own);
    parts
        .into_iter()
        .map(|(_, own)| Frame { x: own.x / aspect, w: own.w / aspect, ..own })
        .collect()
}
