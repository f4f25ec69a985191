//! Help and completion, both read from the grammar table.

use crate::grammar::{self, Keyword, Support};
use crate::messages::MessageId;
use crate::settings::Settings;
use crate::value::Kind;

/// The help on `topic`: a command, and then keywords within it, or a message's id. With none, the list of commands.
///
/// # Errors
/// If there is no such command or keyword.
pub fn help(topic: &[String]) -> Result<Vec<String>, String> {
    if let [word] = topic
        && let Some(message) = MessageId::find(word)
    {
        let cure = message.cure().unwrap_or("Nothing; it only informs.");
        return Ok(vec![format!("{message} {}", message.meaning()), format!("What to do: {cure}")]);
    }
    if let [word] = topic
        && grammar::find(grammar::commands(), &word.to_ascii_uppercase()).is_none()
        && let Some(guide) =
            crate::shell::guides().iter().find(|own| own.verb.eq_ignore_ascii_case(word))
    {
        return help(std::slice::from_ref(&guide.command.name));
    }
    let mut level = grammar::commands();
    let mut found = None;
    for word in topic {
        let word = word.to_ascii_uppercase();
        let keyword = grammar::find(level, &word).ok_or_else(|| {
            format!("there is no help on {word}{}", grammar::suggestion(level, &word))
        })?;
        level = &keyword.children;
        found = Some(keyword);
    }
    let Some(keyword) = found else { return Ok(overview()) };
    let head = if topic.len() == 1 { usage(keyword) } else { syntax(keyword) };
    let mut lines = vec![head, format!("  {}", description(keyword))];
    if topic.len() == 1 && keyword.slots.iter().any(|slot| slot.kind == Kind::Name) {
        lines.push(
            "  A name is a data set (PAY.MASTER), a mask (PAY.**) or a path (/srv/a, ./a).".into(),
        );
    }
    if !keyword.children.is_empty() {
        lines.push(String::new());
    }
    let defaults = Settings::default();
    operands(keyword, 1, &defaults, &mut lines);
    Ok(lines)
}

fn overview() -> Vec<String> {
    let mut lines = Vec::new();
    let section = |lines: &mut Vec<String>, title: &str, user: bool| {
        lines.push(title.to_owned());
        let commands = grammar::commands().iter();
        let shown = commands.filter(|c| c.traits.user == user && c.support == Support::Acts);
        lines.extend(shown.map(|command| format!("  {:<10}{}", command.name, command.help)));
    };
    section(&mut lines, "Commands for everyone:", true);
    section(&mut lines, "Commands for administrators:", false);
    let inert = grammar::commands().iter().filter(|command| command.support == Support::Inert);
    let names: Vec<_> = inert.map(|command| command.name.as_str()).collect();
    lines.extend(["No meaning on Linux:".to_owned(), format!("  {}", names.join(" "))]);
    lines.push("HELP command describes one. A keyword may be cut to any unique beginning.".into());
    lines
}

pub(crate) fn slots(keyword: &Keyword) -> String {
    let slots = keyword.slots.iter().map(|slot| {
        let text = format!("{}{}", slot.kind, if slot.list { "..." } else { "" });
        if slot.optional { format!("[{text}]") } else { text }
    });
    slots.collect::<Vec<_>>().join(" ")
}

fn usage(command: &Keyword) -> String {
    let operands = if command.children.is_empty() { "" } else { "[operand...]" };
    let parts = [command.name.clone(), slots(command), operands.to_owned()];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" ")
}

fn syntax(keyword: &Keyword) -> String {
    let names = [std::slice::from_ref(&keyword.name), &keyword.aliases[..]].concat().join(" or ");
    match (keyword.slots.is_empty(), keyword.children.is_empty()) {
        (true, true) => names,
        (true, false) => format!("{names}(...)"),
        (false, true) => format!("{names}({})", slots(keyword)),
        (false, false) => format!("{names}({} ...)", slots(keyword)),
    }
}

fn description(keyword: &Keyword) -> String {
    match keyword.support {
        Support::Acts => keyword.help.to_owned(),
        Support::Inert => format!("no meaning on Linux: {}", keyword.help),
        Support::Never => format!("refused: {}", keyword.help),
    }
}

fn operands(parent: &Keyword, depth: usize, defaults: &Settings, lines: &mut Vec<String>) {
    const SYNTAX_COLUMNS: usize = 34;
    let same_line = |a: &Keyword, b: &Keyword| {
        a.group.is_some() && (&a.group, a.help, a.support) == (&b.group, b.help, b.support)
    };
    for rivals in parent.children.chunk_by(same_line) {
        let syntax = rivals.iter().map(syntax).collect::<Vec<_>>().join(" | ");
        let syntax = format!("{}{syntax}", "  ".repeat(depth));
        let mut text = description(&rivals[0]);
        let default =
            defaults.all().into_iter().find(|s| std::ptr::eq(s.keyword, &raw const rivals[0]));
        if let Some(default) = default.filter(|_| rivals[0].support == Support::Acts) {
            text = format!("{text} [{default}]");
        }
        if syntax.len() >= SYNTAX_COLUMNS && !text.is_empty() {
            lines.extend([syntax, format!("{:SYNTAX_COLUMNS$}{text}", "")]);
        } else {
            lines.push(format!("{syntax:SYNTAX_COLUMNS$}{text}").trim_end().to_owned());
        }
        for keyword in rivals.iter().filter(|keyword| keyword.support == Support::Acts) {
            operands(keyword, depth + 1, defaults, lines);
        }
    }
}

/// The reference of every command and keyword, in Markdown.
pub fn reference() -> String {
    let mut lines = vec![
        "# Command reference\n".to_owned(),
        "`arcd manual` makes this page from the table that drives the parser, and `hsend HELP command` prints".into(),
        "any part of it. A keyword acts unless its line says that it has no meaning on Linux, in which case it".into(),
        "is accepted with a note, or that it is refused. A default stands in brackets.".into(),
    ];
    for command in grammar::commands() {
        let who = if command.traits.member {
            "In a member only."
        } else if command.traits.user {
            "For everyone."
        } else {
            "For administrators."
        };
        lines.push(format!("\n## {}\n\n{who}\n\n```", command.name));
        lines.extend(help(std::slice::from_ref(&command.name)).unwrap_or_default());
        lines.push("```".into());
    }
    lines.join("\n") + "\n"
}

/// Where the last word of `line` starts, and the keywords that could complete it.
pub fn complete(line: &str) -> (usize, Vec<String>) {
    let start = line.rfind([' ', ',', '(', ')']).map_or(0, |index| index + 1);
    let before = line[..start].to_ascii_uppercase().replace('(', " ( ").replace(')', " ) ");
    let mut levels = vec![grammar::commands()];
    let mut last: &[Keyword] = &[];
    for word in before.split([' ', ',']).filter(|word| !word.is_empty()) {
        match word {
            "(" => levels.push(last),
            ")" if levels.len() > 2 => drop(levels.pop()),
            "WAIT" | "NOWAIT" | "HSEND" | "TSO" | "HELP" if levels.len() == 1 => {}
            word => {
                let found = grammar::find(levels[levels.len() - 1], word);
                last = found.map_or(&[], |keyword| &keyword.children);
                if levels.len() == 1 {
                    levels.push(last);
                }
            }
        }
    }
    let typed = line[start..].to_ascii_uppercase();
    let level = levels[levels.len() - 1].iter();
    let matching = level.filter(|k| k.support == Support::Acts && k.name.starts_with(&typed));
    let completion = |keyword: &Keyword| {
        let opens = levels.len() > 1 && keyword.slots.first().is_some_and(|slot| !slot.optional);
        format!("{}{}", keyword.name, if opens { "(" } else { "" })
    };
    (start, matching.map(completion).collect())
}
