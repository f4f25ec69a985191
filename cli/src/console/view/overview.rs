//! The first view: space, throughput, work, windows and health.

use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, RenderDirection, Sparkline};

use super::{bar, lists, panel, size};
use crate::console::app::{App, GRAPHS};
use crate::console::requests::{Row, of_kind};

/// The width of the panels on the right.
const SIDE: u16 = 31;

pub fn draw(frame: &mut Frame<'_>, area: Rect, app: &App) {
    let rows = |kind| of_kind(&app.status, kind);
    let mut volumes: Vec<_> = rows("volume").filter(|row| !row.is("tape")).collect();
    volumes.sort_by_key(|row| {
        (row.is("online"), row.text("role") != "PRIMARY", row.text("role") != "ML1")
    });
    let (health, height) = (health(&app.status), |lines: usize, most: u16| {
        Length(u16::try_from(lines + 2).map_or(most, |wanted| wanted.min(most)))
    });
    let heights = [
        height(volumes.len().max(4), area.height / 3),
        Length((area.height / 5).max(4)),
        Fill(1),
        height(health.len(), area.height / 4),
    ];
    let [space, graphs, middle, bottom] = Layout::vertical(heights).areas(area);
    let columns = Layout::horizontal([Fill(1), Length(SIDE)]);
    let ([left, right], [tasks, windows]) = (columns.areas(space), columns.areas(middle));

    list(
        frame,
        left,
        "Volumes",
        volumes.iter().map(|row| volume(row, left.width.saturating_sub(34))).collect(),
    );
    list(frame, right, "Tiers: copies, stored", rows("tier").map(tier).collect());
    let places = Layout::horizontal([Fill(1); 3]).areas::<3>(graphs);
    for (((graph, title), colour), area) in
        app.graphs.iter().zip(GRAPHS).zip([Color::Magenta, Color::Green, Color::Cyan]).zip(places)
    {
        let rate = format!(" {}/s ", size(graph.rates.front().copied().unwrap_or(0)));
        let block = panel(title).title_bottom(Line::from(rate).right_aligned());
        let shown = graph.rates.iter().take(area.width.saturating_sub(2).into());
        frame.render_widget(
            Sparkline::default()
                .data(shown)
                .direction(RenderDirection::RightToLeft)
                .fg(colour)
                .block(block),
            area,
        );
    }
    list(frame, tasks, "Work", work(&app.status));
    list(frame, windows, "Next windows", rows("window").map(|row| window(row)).collect());
    list(frame, bottom, "Health", health);
}

/// A panel of lines, which says how many do not fit.
fn list(frame: &mut Frame<'_>, area: Rect, title: &str, lines: Vec<Line<'_>>) {
    let more = lines.len().saturating_sub(area.height.saturating_sub(2).into());
    let note = if more > 0 { format!(" {more} more ") } else { String::new() };
    frame.render_widget(
        Paragraph::new(lines).block(panel(title).title_bottom(Line::from(note).right_aligned())),
        area,
    );
}

fn volume(row: &Row, width: u16) -> Line<'static> {
    let name = format!("{:6} {:7.7} ", row.text("volser"), row.text("role"));
    if !row.is("online") {
        return Line::from(vec![name.into(), "OFFLINE".red().bold()]);
    }
    let (percent, low, high) =
        (row.number("percent_full"), row.optional("low"), row.optional("high"));
    let colour = if percent >= high.unwrap_or(95) {
        Color::Red
    } else if percent > low.unwrap_or(85) {
        Color::Yellow
    } else {
        Color::Green
    };
    let marks: Vec<_> = low.into_iter().chain(high).collect();
    let figures = format!(
        " {percent:3}%{}{:>10}",
        if colour == Color::Red { '!' } else { ' ' },
        size(row.number("capacity_bytes"))
    );
    Line::from(vec![name.into(), bar(percent, width, &marks).fg(colour), figures.into()])
}

fn tier(row: &Row) -> Line<'static> {
    format!(
        "{:7}{:>10}{:>12}",
        row.text("tier"),
        row.number("copies"),
        size(row.number("stored_bytes"))
    )
    .into()
}

fn work(status: &[Row]) -> Vec<Line<'static>> {
    let held: Vec<_> = of_kind(status, "hold").map(|row| row.text("function")).collect();
    let mut lines: Vec<Line<'_>> = Vec::new();
    if !held.is_empty() {
        lines.push(format!("Held: {}", held.join(", ")).yellow().bold().into());
    }
    let waiting = of_kind(status, "load").filter(|row| row.number("waiting") > 0);
    lines.extend(waiting.map(|row| {
        format!("{:8} {} waiting", row.text("function"), row.number("waiting")).yellow().into()
    }));
    lines.extend(of_kind(status, "request").flat_map(|row| {
        [
            Line::from(format!("{:8} {}", row.text("function"), row.text("subject"))),
            format!("  {}", lists::progress(row)).green().into(),
        ]
    }));
    if lines.is_empty() {
        lines.push("Nothing runs or waits.".dim().into());
    }
    lines
}

fn window(row: &Row) -> Line<'static> {
    let function =
        row.text("function").to_lowercase().replace("automatic ", "").replace(" management", "");
    let (state, next) = (row.text("state"), row.text("next"));
    let when = match row.optional("parts") {
        _ if state == "ASKING" => "asks".yellow(),
        Some(parts) if state == "RUNNING" => format!("{} of {parts}", row.number("done")).green(),
        _ if next.is_empty() => state.to_lowercase().dim(),
        _ => next.split_once('-').map_or("", |(_, without_year)| without_year).to_owned().into(),
    };
    Line::from(vec![format!("{function:17.17}").into(), when])
}

fn health(status: &[Row]) -> Vec<Line<'static>> {
    let (checks, alerts) = (of_kind(status, "health"), of_kind(status, "alert"));
    let finding = |row: &Row| {
        let status = row.text("status");
        let colour = match status.as_str() {
            "NOTE" => Color::Cyan,
            "WARNING" => Color::Yellow,
            _ => Color::Red,
        };
        Line::from(vec![
            status.fg(colour).bold(),
            format!(" {}: {}", row.text("check"), row.text("text")).into(),
        ])
    };
    let mut lines: Vec<_> =
        checks.clone().filter(|row| row.text("status") != "OK").map(finding).collect();
    lines.extend(alerts.map(|row| row.text("text").yellow().into()));
    match checks.count() {
        _ if !lines.is_empty() => lines,
        0 => vec!["Checking…".dim().into()],
        count => vec![format!("All {count} checks pass.").green().into()],
    }
}
