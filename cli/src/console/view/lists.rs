//! The views that are tables: data sets, requests, media, the log, and versions.

use arcd_parmlib::quote::{printable, quoted};
use arcd_proto::v1::{BrowsedDataSet, Order};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use ratatui::Frame;
use ratatui::layout::Constraint::{self, Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{self, Cell, Paragraph, Table, TableState, Wrap};

use super::{bar, panel, size, tail};
use crate::console::app::App;
use crate::console::requests::{Row, of_kind};

fn table<'a, const N: usize>(
    columns: [(&'a str, Constraint); N],
    rows: impl Iterator<Item = [Cell<'a>; N]>,
) -> Table<'a> {
    Table::new(rows.map(widgets::Row::new), columns.map(|(_, width)| width))
        .header(widgets::Row::new(columns.map(|(title, _)| title)).bold())
        .row_highlight_style(Style::new().reversed())
}

fn render(frame: &mut Frame<'_>, area: Rect, table: Table<'_>, cursor: usize) {
    frame.render_stateful_widget(table, area, &mut TableState::new().with_selected(cursor));
}

fn right(text: String) -> Cell<'static> {
    Line::from(text).right_aligned().into()
}

fn local(time: Timestamp, zone: Option<&TimeZone>, format: &str) -> String {
    time.to_zoned_datetime(zone.cloned().unwrap_or(TimeZone::UTC)).strftime(format).to_string()
}

/// A time of a record, in the user's zone.
fn time(text: &str, zone: Option<&TimeZone>, format: &str) -> String {
    text.parse().map_or_else(|_| text.into(), |time| local(time, zone, format))
}

pub fn progress(request: &Row) -> String {
    if !request.is("running") {
        return format!("waiting, {} ahead", request.number("ahead"));
    }
    let moved = request.number("moved_bytes");
    let percent = moved.saturating_mul(100) / request.number("found_bytes").max(moved).max(1);
    format!("{} {}, {} done", bar(percent, 10, &[]), size(moved), request.number("done"))
}

pub fn data_sets(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    app.listing.height = app.page as u64;
    app.listing.go_to(app.listing.cursor);
    let listing = &app.listing;
    let order = match listing.order {
        Order::Name => "by name",
        Order::Largest => "largest first",
        Order::Oldest => "longest unused first",
        Order::Newest => "last used first",
    };
    let filter = if listing.filter.is_empty() { "Data sets" } else { &listing.filter };
    let marked = if listing.marked.is_empty() {
        String::new()
    } else {
        format!("{} marked, ", listing.marked.len())
    };
    let place = format!(
        " {marked}{} of {}{} ",
        (listing.cursor + 1).min(listing.total),
        listing.total,
        if listing.complete { "" } else { " so far" }
    );
    let block =
        panel(&format!("{filter}, {order}")).title_bottom(Line::from(place).right_aligned());
    if let Some(why) = &listing.refusal {
        return frame.render_widget(
            Paragraph::new(why.as_str()).red().wrap(Wrap { trim: true }).block(block),
            area,
        );
    }
    let day = |nanos: i64| {
        local(
            Timestamp::from_second(nanos / 1_000_000_000).unwrap_or_default(),
            app.zone.as_ref(),
            "%Y-%m-%d",
        )
    };
    let cells = |row: &BrowsedDataSet| {
        let name = tail(&quoted(&row.name), usize::from(area.width).saturating_sub(44));
        let colour = match row.state.as_str() {
            "PRIMARY" => Color::Green,
            "DELETED" | "GONE" => Color::Red,
            _ => Color::Magenta,
        };
        let backup = match row.versions {
            0 => "none".yellow(),
            count if row.backup_is_current || row.state == "DELETED" => count.to_string().into(),
            count => format!("{count} stale").yellow(),
        };
        let mark = if listing.marked.contains(&row.path) { "*" } else { "" };
        let used = if row.state == "GONE" { String::new() } else { day(row.last_used_at) };
        [
            mark.yellow().bold().into(),
            name.into(),
            printable(row.state.as_bytes()).fg(colour).into(),
            right(size(row.size_bytes)),
            used.into(),
            backup.into(),
        ]
    };
    let rows = (listing.top..listing.total.min(listing.top + listing.height))
        .map(|index| listing.row(index).map(cells).unwrap_or_default());
    let columns = [
        ("", Length(1)),
        ("Name", Fill(1)),
        ("Level", Length(7)),
        ("      Size", Length(10)),
        ("Last used", Length(10)),
        ("Backups", Length(9)),
    ];
    render(
        frame,
        area,
        table(columns, rows).block(block),
        usize::try_from(listing.cursor - listing.top).unwrap_or(0),
    );
}

pub fn requests(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    app.cursor = app.cursor.min(app.requests.len().saturating_sub(1));
    let rows = app.requests.iter().map(|row| {
        let subject = tail(&row.text("subject"), usize::from(area.width).saturating_sub(59));
        let state = progress(row).fg(if row.is("running") { Color::Green } else { Color::Yellow });
        [
            right(row.text("request")),
            row.text("function").into(),
            row.text("user").into(),
            subject.into(),
            state.into(),
        ]
    });
    let columns = [
        ("Number", Length(6)),
        ("Function", Length(8)),
        ("User", Length(8)),
        ("Subject", Fill(1)),
        ("Progress", Length(31)),
    ];
    render(
        frame,
        area,
        table(columns, rows).block(panel(&format!("{} request(s)", app.requests.len()))),
        app.cursor,
    );
}

pub fn media(frame: &mut Frame<'_>, area: Rect, app: &mut App) {
    app.cursor = app.cursor.min(app.holders().count().saturating_sub(1));
    let [top, bottom] = Layout::vertical([Length(4), Fill(1)]).areas(area);
    let drives = of_kind(&app.media, "drive").map(|row| {
        let tape = Some(row.text("volser")).filter(|volser| !volser.is_empty());
        format!("{}:{}  ", row.text("drive"), tape.as_deref().unwrap_or("empty"))
    });
    let library = of_kind(&app.media, "library").map(|row| {
        format!("{} scratch tape(s), {} mount(s) so far", row.text("scratch"), row.text("mounts"))
    });
    let lines = vec![drives.collect::<Line<'_>>(), library.collect()];
    frame
        .render_widget(Paragraph::new(lines).wrap(Wrap { trim: true }).block(panel("Drives")), top);
    let rows = app.holders().map(|row| {
        let copies = right(row.text("copies"));
        if row.0.kind == "cloud" {
            return [
                row.text("cloud").into(),
                "CLOUD".into(),
                "".into(),
                copies,
                right(size(row.number("size_bytes"))),
                row.text("location").into(),
            ];
        }
        let percent = row.number("percent_valid");
        let valid =
            format!("{} {percent:3}%", bar(percent, area.width.saturating_sub(54), &[])).green();
        [
            row.text("volser").into(),
            row.text("usage").into(),
            row.text("status").into(),
            copies,
            right(size(row.number("written_bytes"))),
            valid.into(),
        ]
    });
    let columns = [
        ("Name", Length(8)),
        ("Use", Length(8)),
        ("Status", Length(7)),
        ("   Copies", Length(9)),
        ("   Written", Length(10)),
        ("Valid, or where", Fill(1)),
    ];
    render(frame, bottom, table(columns, rows).block(panel("Clouds and tapes")), app.cursor);
}

pub fn hosts(frame: &mut Frame<'_>, area: Rect, app: &App) {
    let rows = of_kind(&app.hosts, "host").map(|row| {
        let state =
            row.text("state").fg(if row.text("state") == "UP" { Color::Green } else { Color::Red });
        let queue = row.text("queue")
            + if row.is("selects") || row.text("queue").is_empty() { "" } else { " held" };
        [
            row.text("host").into(),
            state.into(),
            row.text("roles").into(),
            queue.into(),
            right(row.text("running")),
            right(row.text("waiting")),
            row.text("mounted").into(),
        ]
    });
    let columns = [
        ("Host", Length(4)),
        ("State", Length(7)),
        ("Roles", Length(11)),
        ("Queue", Length(10)),
        ("Running", Length(7)),
        ("Waiting", Length(7)),
        ("Mounted", Fill(1)),
    ];
    let queue = of_kind(&app.hosts, "common_queue").map(|row| {
        format!(
            " common queue: {} waiting, {} selected ",
            row.text("waiting"),
            row.text("selected")
        )
    });
    let block = panel("Hosts").title_bottom(queue.collect::<Line<'_>>().right_aligned());
    render(
        frame,
        area,
        table(columns, rows).block(block),
        of_kind(&app.hosts, "host").position(|row| row.is("this")).unwrap_or(0),
    );
}

pub fn log(frame: &mut Frame<'_>, area: Rect, app: &App) {
    let (height, width) =
        (usize::from(area.height.saturating_sub(2)), area.width.saturating_sub(11));
    let mut lines = Vec::new();
    for row in app.log.iter().rev().filter(|row| app.is_found(row)).skip(app.cursor).take(height) {
        let style = match row.text("level").as_str() {
            "ERROR" => Style::new().red().bold(),
            "WARN" => Style::new().yellow().bold(),
            _ => Style::new(),
        };
        let (time, text) = (row.text("time"), [row.text("text")]);
        for (index, part) in super::wrapped(&text, width).iter().enumerate().rev() {
            let time = time.split(' ').next_back().filter(|_| index == 0).unwrap_or_default();
            lines.push(Line::from(vec![
                format!("{time:9}").dim(),
                ratatui::text::Span::styled(part.to_string(), style),
            ]));
        }
    }
    lines.truncate(height);
    lines.reverse();
    let title = if app.search.is_empty() {
        "Log".into()
    } else {
        format!("Log: lines with {}", app.search)
    };
    let state = if app.cursor == 0 { " following " } else { " paused; End follows " };
    frame.render_widget(
        Paragraph::new(lines).block(panel(&title).title_bottom(Line::from(state).right_aligned())),
        area,
    );
}

pub fn versions(
    frame: &mut Frame<'_>,
    area: Rect,
    versions: &[Row],
    cursor: usize,
    zone: Option<&TimeZone>,
) {
    let rows = versions.iter().map(|row| {
        let when = |field| time(&row.text(field), zone, "%Y-%m-%d %H:%M").into();
        [
            right(row.text("version")),
            when("copied"),
            when("modified"),
            right(size(row.number("size_bytes"))),
            row.text("volume").into(),
        ]
    });
    let columns = [
        ("Version", Length(7)),
        ("Backed up", Length(17)),
        ("Modified", Length(17)),
        ("      Size", Length(10)),
        ("Volume", Fill(1)),
    ];
    render(frame, area, table(columns, rows), cursor);
}

pub fn snapshots(frame: &mut Frame<'_>, area: Rect, app: &App) {
    let (level, rows) = (app.snapshots.levels.last(), app.snapshots.rows());
    let (width, when) = (usize::from(area.width), |row: &Row, field| {
        time(&row.text(field), app.zone.as_ref(), "%Y-%m-%d %H:%M")
    });
    let bytes = |row: &Row| right(row.optional("size_bytes").map(size).unwrap_or_default());
    // Only the rows that are on the screen are made.
    let top = app.cursor.saturating_sub(app.page.saturating_sub(1));
    let shown = rows.iter().skip(top).take(app.page);
    let place = Line::from(format!(" {} of {} ", (app.cursor + 1).min(rows.len()), rows.len()))
        .right_aligned();
    let Some(level) = level else {
        let cells = |row: &Row| {
            let state = if !row.is("complete") {
                "partial".yellow()
            } else if row.is("held") {
                "held".cyan()
            } else {
                row.text("tag").into()
            };
            [
                row.text("id").into(),
                when(row, "time").into(),
                tail(&row.text("path"), width.saturating_sub(52)).into(),
                bytes(row),
                state.into(),
            ]
        };
        let columns = [
            ("Snapshot", Length(12)),
            ("Time", Length(16)),
            ("Path", Fill(1)),
            ("      Size", Length(10)),
            ("", Length(8)),
        ];
        return render(
            frame,
            area,
            table(columns, shown.map(cells)).block(panel("Snapshots").title_bottom(place)),
            app.cursor - top,
        );
    };
    let cells = |row: &Row| {
        let (path, slash) =
            (row.raw("path"), if row.text("kind") == "DIRECTORY" { "/" } else { "" });
        let leaf = printable(path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()) + slash;
        let state = Some(row.text("state")).filter(|state| state != "saved").unwrap_or_default();
        [
            tail(&leaf, width.saturating_sub(39)).into(),
            bytes(row),
            when(row, "modified").into(),
            state.yellow().into(),
        ]
    };
    let title =
        format!("{} in {}", tail(&quoted(&level.path), width.saturating_sub(22)), level.snapshot);
    let columns =
        [("Name", Fill(1)), ("      Size", Length(10)), ("Modified", Length(16)), ("", Length(8))];
    render(
        frame,
        area,
        table(columns, shown.map(cells)).block(panel(&title).title_bottom(place)),
        app.cursor - top,
    );
}
