//! Draws the console: its frame and overlays here, and each view in the files beside.

mod lists;
mod overview;

use arcd_parmlib::quote::{printable, quoted};
use arcd_proto::code;
use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Margin, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, BorderType, Clear, Paragraph, Wrap};

use super::app::{App, Overlay, Pager, View};
use super::input::{Field, Input};
use super::requests::of_kind;

const TITLES: [&str; 7] =
    ["Overview", "Data sets", "Requests", "Media", "Log", "Hosts", "Snapshots"];
const HINTS: [&str; 7] = [
    "",
    "/ filter  s sort  m migrate  r recall  b back up  v recover  ",
    "c cancel  ",
    "Enter contents  ",
    "/ search  ",
    "",
    "Enter open  Backspace back  c compare  v recover  p preview  ",
];

pub fn draw(frame: &mut Frame<'_>, app: &mut App, is_plain: bool) {
    let question = of_kind(&app.status, "question")
        .next()
        .map(|row| format!(" Press a to answer: {}", row.text("text")));
    let banner = app.outage.as_ref().map(|why| format!(" Reconnecting: {why}")).or(question);
    let heights = [
        Constraint::Length(1),
        Constraint::Length(banner.is_some().into()),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [top, warning, body, bottom] = Layout::vertical(heights).areas(frame.area());
    app.page = usize::from(body.height).saturating_sub(3).max(1);
    let tabs_width = tabs(frame, top, app);
    frame.render_widget(Line::from(banner.unwrap_or_default()).yellow().reversed(), warning);
    match app.view {
        View::Overview | View::Media | View::Log | View::Hosts if app.is_limited => {
            frame.render_widget(
                Paragraph::new(
                    "This view is for administrators. 2 and 3 show your data sets and requests.",
                )
                .block(panel(TITLES[app.view as usize])),
                body,
            );
        }
        View::Overview => overview::draw(frame, body, app),
        View::DataSets => lists::data_sets(frame, body, app),
        View::Requests => lists::requests(frame, body, app),
        View::Media => lists::media(frame, body, app),
        View::Log => lists::log(frame, body, app),
        View::Hosts => lists::hosts(frame, body, app),
        View::Snapshots => lists::snapshots(frame, body, app),
    }
    let footer = match &app.notice {
        Some((code::DONE, text)) => text.as_str().green(),
        Some((code::WARNING, text)) => text.as_str().yellow().bold(),
        Some((_, text)) => text.as_str().red().bold(),
        None if app.actions > 0 => format!("{} command(s) running…", app.actions).cyan(),
        None => format!("{}: command  ? help", HINTS[app.view as usize]).dim(),
    };
    // The name of the site goes wherever it has more room.
    let rooms = [(top, tabs_width), (bottom, footer.width())]
        .map(|(area, used)| (usize::from(area.width).saturating_sub(used + 1), area));
    let (room, area) =
        if rooms[0].0 >= rooms[1].0.min(app.place.len()) { rooms[0] } else { rooms[1] };
    frame.render_widget(
        Span::from(tail(&printable(app.place.as_bytes()), room)).dim().into_right_aligned_line(),
        Rect {
            x: area.right() - u16::try_from(room).unwrap_or(0),
            width: u16::try_from(room).unwrap_or(0),
            ..area
        },
    );
    frame.render_widget(footer, bottom);
    match &mut app.overlay {
        Some(Overlay::Input(input)) => line_of(frame, bottom, input),
        Some(Overlay::Pager(pager)) => page(frame, body, pager),
        Some(Overlay::Versions { path, versions, cursor }) => {
            let area = window(
                frame,
                body,
                versions.len() + 1,
                &quoted(path),
                "Enter recovers, Esc closes",
            );
            lists::versions(frame, area, versions, *cursor, app.zone.as_ref());
        }
        Some(Overlay::Confirm { question, .. }) => {
            let lines = wrapped(question, body.width.saturating_sub(8));
            let area =
                window(frame, body, lines.len(), "Confirm", "y goes ahead, any other key does not");
            frame.render_widget(Paragraph::new(lines), area);
        }
        None => {}
    }
    if is_plain {
        frame
            .buffer_mut()
            .content
            .iter_mut()
            .for_each(|cell| (cell.fg, cell.bg) = (Color::Reset, Color::Reset));
    }
}

/// Returns their width.
fn tabs(frame: &mut Frame<'_>, area: Rect, app: &App) -> usize {
    let tab = |(index, title): (usize, &&str)| {
        let text = Span::from(format!(" {} {title} ", index + 1));
        if index == app.view as usize { text.cyan().reversed().bold() } else { text }
    };
    let line: Line<'_> =
        std::iter::once("arcd".bold()).chain(TITLES.iter().enumerate().map(tab)).collect();
    frame.render_widget(&line, area);
    line.width()
}

fn line_of(frame: &mut Frame<'_>, area: Rect, input: &Input) {
    let prompt = match input.field {
        Field::Command => "hsend> ",
        Field::Filter => "filter> ",
        Field::Search => "search> ",
    };
    let before = Line::from(vec![
        prompt.bold(),
        tail(&input.before, usize::from(area.width).saturating_sub(prompt.len() + 1)).into(),
    ]);
    frame.set_cursor_position((area.x + u16::try_from(before.width()).unwrap_or(0), area.y));
    frame.render_widget(Clear, area);
    frame.render_widget(before + Span::from(input.after.as_str()), area);
    if !input.candidates.is_empty() {
        let above = Rect { y: area.y.saturating_sub(3), height: area.y.min(3), ..area };
        frame.render_widget(Clear, above);
        frame.render_widget(
            Paragraph::new(input.candidates.join("  ")).cyan().wrap(Wrap { trim: true }),
            above,
        );
    }
}

fn page(frame: &mut Frame<'_>, area: Rect, pager: &mut Pager) {
    let (lines, height) = (
        wrapped(&pager.lines, area.width.saturating_sub(2)),
        usize::from(area.height.saturating_sub(2)),
    );
    pager.top = pager.top.min(lines.len().saturating_sub(height));
    let place =
        format!(" {} of {}, Esc closes ", (pager.top + height).min(lines.len()), lines.len());
    let block = panel(&tail(&pager.title, usize::from(area.width).saturating_sub(4)))
        .title_bottom(Line::from(place).right_aligned());
    frame.render_widget(Clear, area);
    frame.render_widget(
        Paragraph::new(lines.into_iter().skip(pager.top).take(height).collect::<Vec<_>>())
            .block(block),
        area,
    );
}

/// Draws a window in the middle, and returns its inside.
fn window(frame: &mut Frame<'_>, body: Rect, lines: usize, title: &str, hint: &str) -> Rect {
    let area = body
        .inner(Margin::new(2, 0))
        .centered_vertically(Constraint::Length(u16::try_from(lines + 2).unwrap_or(u16::MAX)));
    let block = panel(&tail(title, usize::from(area.width).saturating_sub(4)))
        .title_bottom(Line::from(format!(" {hint} ")).right_aligned());
    frame.render_widget(Clear, area);
    frame.render_widget(block.border_style(Style::new().yellow()), area);
    area.inner(Margin::new(2, 1))
}

/// Lines broken to fit, at a space where there is one.
fn wrapped(lines: &[String], width: u16) -> Vec<Line<'_>> {
    let (width, mut broken) = (usize::from(width).max(1), Vec::new());
    for mut rest in lines.iter().map(String::as_str) {
        while let Some((end, _)) = rest.char_indices().nth(width) {
            let (line, more) =
                rest.split_at(rest[..end].rfind(' ').filter(|&at| at > end / 2).unwrap_or(end));
            broken.push(line.into());
            rest = more;
        }
        broken.push(rest.into());
    }
    broken
}

/// The end of a text that is too wide, since names differ most there.
fn tail(text: &str, width: usize) -> String {
    let fits = |text: &str, width| Span::raw(text).width() <= width;
    if fits(text, width) {
        return text.into();
    }
    let ends = text.char_indices().rev().map(|(at, _)| &text[at..]);
    format!(
        "…{}",
        ends.take_while(|end| fits(end, width.saturating_sub(1))).last().unwrap_or_default()
    )
}

fn panel(title: &str) -> Block<'static> {
    Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(Style::new().blue())
        .title(format!(" {title} ").bold().cyan())
}

fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// A bar that is `percent` full, with a mark at each of `marks`.
fn bar(percent: u64, width: u16, marks: &[u64]) -> String {
    let width = u64::from(width);
    let cell = |at: u64| match marks.iter().any(|mark| (mark * width / 100).min(width - 1) == at) {
        true => '┃',
        false if at * 100 < percent * width => '■',
        false => '·',
    };
    (0..width).map(cell).collect()
}
