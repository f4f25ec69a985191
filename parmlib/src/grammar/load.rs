//! Reads the text of the grammar table. The text is part of the program, so a fault in it is a
//! bug and panics; every test of the parser loads it.

use std::collections::HashMap;

use super::{Keyword, Slot, Support};
use crate::value::Kind;

type Blocks = HashMap<&'static str, Vec<Keyword>>;

pub(super) fn table(text: &'static str) -> Vec<Keyword> {
    let lines: Vec<_> = text
        .lines()
        .map(|line| (line.len() - line.trim_start().len(), line.trim()))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .collect();
    level(&lines, &mut Blocks::new())
}

fn level(mut lines: &[(usize, &'static str)], blocks: &mut Blocks) -> Vec<Keyword> {
    let mut keywords = Vec::new();
    while let Some((&(indent, line), rest)) = lines.split_first() {
        let nested = rest.iter().take_while(|(deeper, _)| *deeper > indent).count();
        let children = level(&rest[..nested], blocks);
        lines = &rest[nested..];
        if let Some(name) = line.strip_prefix('%') {
            blocks.insert(name, children);
        } else if let Some(include) = line.strip_prefix('+') {
            let (name, attributes) = include.split_once(' ').unwrap_or((include, ""));
            for mut keyword in blocks[name].iter().cloned() {
                set_attributes(&mut keyword, attributes);
                keywords.push(keyword);
            }
        } else {
            keywords.extend(declaration(line, children));
        }
    }
    keywords
}

fn declaration(line: &'static str, children: Vec<Keyword>) -> Vec<Keyword> {
    let (line, help) = line.split_once(" : ").unwrap_or((line, ""));
    let (names, slots, attributes) = if let Some((names, rest)) = line.split_once('(') {
        let (slots, attributes) = rest.split_once(')').expect("a closing parenthesis");
        (names, slots.split(' ').map(slot).collect(), attributes)
    } else {
        let (names, attributes) = line.split_once(' ').unwrap_or((line, ""));
        (names, Vec::new(), attributes)
    };
    let mut model = Keyword { slots, children, help, ..Keyword::default() };
    set_attributes(&mut model, attributes);
    if names.contains(['|', '[']) {
        model.group.get_or_insert_with(|| names.to_owned());
    }
    let named = |spellings: &str, prefix: &str| {
        let mut spellings = spellings.split('=').map(|spelling| format!("{prefix}{spelling}"));
        let name = spellings.next().expect("a name");
        Keyword { name, aliases: spellings.collect(), ..model.clone() }
    };
    let Some(positive) = names.strip_prefix("[NO]") else {
        return names.split('|').map(|spellings| named(spellings, "")).collect();
    };
    let mut negative = Keyword { slots: Vec::new(), children: Vec::new(), ..named(positive, "NO") };
    negative.traits.negative = true;
    vec![named(positive, ""), negative]
}

fn slot(text: &'static str) -> Slot {
    let (text, list) = text.strip_suffix("...").map_or((text, false), |text| (text, true));
    let (text, optional) = text.strip_suffix('?').map_or((text, false), |text| (text, true));
    Slot { kind: Kind::from_table(text), optional, list }
}

fn set_attributes(keyword: &mut Keyword, attributes: &str) {
    for attribute in attributes.split_whitespace() {
        match attribute {
            "!inert" => keyword.support = Support::Inert,
            "!never" => keyword.support = Support::Never,
            "!user" => keyword.traits.user = true,
            "!member" => keyword.traits.member = true,

            "!ext" => keyword.traits.ext = true,
            "!ext2" => (keyword.traits.ext, keyword.traits.release) = (true, 1),
            "!ext3" => (keyword.traits.ext, keyword.traits.release) = (true, 2),
            "!clears" => keyword.traits.clears = true,
            "!adds" => keyword.traits.adds = true,
            group => keyword.group = Some(group.strip_prefix('@').expect("a group").to_owned()),
        }
    }
}
