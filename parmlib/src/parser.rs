//! Checks the nodes of one command against the grammar.

use crate::command::Context;
use crate::diagnostic::{Diagnostic, Severity, Topic};
use crate::grammar::{self, Keyword, Lookup, Slot};
use crate::lexer::{Form, Node};
use crate::operands::Operand;
use crate::value::{self, Kind};

pub(crate) struct Parser<'a> {
    pub context: Context,
    pub diagnostics: &'a mut Vec<Diagnostic>,
}

/// Removes `TSO`, `HSEND`, `F proc,` and a leading `WAIT` or `NOWAIT`, which it returns.
pub(crate) fn strip_prefixes(nodes: &mut Vec<Node>) -> Option<bool> {
    let mut wait = None;
    let mut skip = 0;
    while let Some(node) = nodes.get(skip).filter(|node| node.args.is_none()) {
        skip += match node.upper().as_str() {
            "TSO" | "HSEND" | "HSENDCMD" => 1,
            "F" | "/F" | "MODIFY" if nodes.len() > skip + 2 => 2,
            word @ ("WAIT" | "NOWAIT") => {
                wait = Some(word == "WAIT");
                1
            }
            _ => break,
        };
    }
    nodes.drain(..skip);
    wait
}

pub(crate) fn verb(node: &Node) -> Result<&'static Keyword, Diagnostic> {
    let word = node.upper();
    let commands = grammar::commands();
    let text = match grammar::lookup(commands, &word) {
        Lookup::Found(verb) => return Ok(verb),
        Lookup::Ambiguous(_) if word.is_empty() => "a command begins with its name".into(),
        Lookup::Ambiguous(names) => format!("{word} could be {}", names.join(" or ")),
        Lookup::Unknown => {
            let setsys = grammar::find(commands, "SETSYS").map_or(&[][..], |k| &k.children);
            match grammar::find(setsys, &word) {
                Some(_) if node.args.is_some() => {
                    format!("{word} is not a command; did you mean SETSYS {word}(...)?")
                }
                _ => format!("{word} is not a command{}", grammar::suggestion(commands, &word)),
            }
        }
    };
    Err(Diagnostic::new(Severity::Error, Topic::UnknownCommand, node.at, text))
}

impl Parser<'_> {
    /// Parses the command whose name is the first of `nodes`.
    pub fn command(
        &mut self,
        verb: &'static Keyword,
        mut nodes: Vec<Node>,
    ) -> Result<Operand, Diagnostic> {
        if !verb.traits.user {
            self.context.prefix = None;
        }
        let mut operand = Operand::new(verb, nodes[0].at);
        let rest = match nodes[0].args.take() {
            Some(list) if !verb.slots.is_empty() => {
                if let Some(extra) = self.values(&mut operand, &list, false)?.first() {
                    let text = format!("{} does not belong in this list", extra.upper());
                    return Err(Diagnostic::error(extra.at, text));
                }
                &nodes[1..]
            }
            Some(_) => {
                let text = format!("the operands of {} take no outer parentheses", verb.name);
                return Err(Diagnostic::error(operand.at, text));
            }
            // As in TSO's `ALLOCATE NEW DA(name)`, where the first word is no name.
            None if verb.name == "ALLOCATE"
                && nodes[1..].iter().any(|node| {
                    node.args.is_some()
                        && grammar::find(&verb.children, &node.upper())
                            .is_some_and(|own| own.name == "DATASETNAME")
                }) =>
            {
                &nodes[1..]
            }
            None => self.values(&mut operand, &nodes[1..], true)?,
        };
        for node in rest {
            // As in `LIST SNAPSHOTS /srv/data`, where the path is that keyword's value.
            let takes_path =
                |last: &&mut Operand| last.name() == "SNAPSHOTS" && last.values.is_empty();
            if let Some(last) = operand.children.last_mut().filter(takes_path)
                && (node.is_path() || node.is_relative_path() || node.form == Form::Quoted)
            {
                self.values(last, std::slice::from_ref(node), false)?;
                continue;
            }
            match self.keyword(&mut operand, node, &[]) {
                // A refused setting keeps its old value, and the others still apply.
                Err(error) if verb.name == "SETSYS" => self.diagnostics.push(error),
                other => other?,
            }
        }
        Ok(operand)
    }

    /// Reads the positional values of `operand`, and returns the nodes that follow them.
    fn values<'n>(
        &mut self,
        operand: &mut Operand,
        mut nodes: &'n [Node],
        bare: bool,
    ) -> Result<&'n [Node], Diagnostic> {
        let keyword = operand.keyword;
        for slot in &keyword.slots {
            let mut taken = 0;
            while let Some((node, rest)) = nodes.split_first() {
                let required = taken == 0 && !slot.optional;
                if !required && !continues(keyword, slot, node, taken, bare) {
                    break;
                }
                let fail = |text| Diagnostic::error(node.at, format!("{}: {text}", keyword.name));
                let joined =
                    matches!(slot.kind, Kind::Name | Kind::Reference | Kind::Source | Kind::Entry)
                        .then(|| with_suffix(node))
                        .flatten()
                        .or_else(|| unpadded(slot.kind, node));
                operand.has_quoted_path |=
                    node.form == Form::Quoted && node.is_path() && !node.is_literal;
                let node = joined.as_ref().unwrap_or(node);
                if node.args.is_some() && slot.kind != Kind::Any {
                    let text =
                        format!("{} stands where {} should", node.upper() + "(...)", slot.kind);
                    return Err(fail(text));
                }
                operand.values.push(slot.kind.read(node, &self.context).map_err(fail)?);
                nodes = rest;
                taken += 1;
            }
            if taken == 0 && !slot.optional {
                let text = format!("{} needs a value: {}", keyword.name, slot.kind);
                return Err(Diagnostic::error(operand.at, text));
            }
        }
        Ok(nodes)
    }

    fn keyword(
        &mut self,
        parent: &mut Operand,
        node: &Node,
        outer: &[&'static Keyword],
    ) -> Result<(), Diagnostic> {
        let keyword = resolve(parent.keyword, node, outer)?;
        let mut operand = Operand::new(keyword, node.at);
        let args = node.args.as_deref().unwrap_or_default();
        let outer = [outer, &[parent.keyword]].concat();
        for node in self.values(&mut operand, args, false)? {
            self.keyword(&mut operand, node, &outer)?;
        }
        // Settings are merged in order later; elsewhere the last of two rivals wins.
        if outer[0].name != "SETSYS"
            && let Some(index) = parent.children.iter().position(|c| c.keyword.yields_to(keyword))
        {
            let earlier = parent.children.remove(index);
            if earlier.name() != keyword.name || earlier.values != operand.values {
                let text =
                    format!("{} is overridden by the later {}", earlier.name(), keyword.name);
                self.diagnostics.push(Diagnostic::warning(earlier.at, text));
            }
        }
        parent.children.push(operand);
        Ok(())
    }
}

/// A name in quotes without the blanks with which a program has padded it to its full length.
fn unpadded(kind: Kind, node: &Node) -> Option<Node> {
    let is_name = matches!(
        kind,
        Kind::Name
            | Kind::Reference
            | Kind::Source
            | Kind::Entry
            | Kind::Mask
            | Kind::Prefix
            | Kind::Volser
            | Kind::Class
            | Kind::Unit
    );
    let parts = node.text.split_inclusive(|byte| b"()".contains(byte));
    let text = parts.flat_map(|part| match part.split_last() {
        Some((end @ (b'(' | b')'), name)) => [name.trim_ascii(), &[*end]].concat(),
        _ => part.trim_ascii().into(),
    });
    (is_name && node.form == Form::Quoted && !node.text.contains(&b'/'))
        .then(|| Node { text: text.collect(), ..node.clone() })
}

/// `NAME(MEMBER)` or `NAME(-1)` as one word.
fn with_suffix(node: &Node) -> Option<Node> {
    let [suffix] = node.args.as_deref().filter(|_| node.form == Form::Word && !node.is_path())?
    else {
        return None;
    };
    let text = [&node.text[..], b"(", &suffix.text, b")"].concat();
    suffix.args.is_none().then_some(Node { text, args: None, ..*node })
}

/// Whether `node` is a further value for `slot`, rather than the first keyword.
fn continues(keyword: &Keyword, slot: &Slot, node: &Node, taken: usize, bare: bool) -> bool {
    if taken > 0 && !slot.list {
        return false;
    }
    if keyword.children.is_empty() || node.form == Form::Quoted || node.is_path() {
        return true;
    }
    if bare {
        // No keyword holds a dot, so further names need no parentheses.
        // A word that was a data set's name in the first release stays one.
        let is_keyword = || {
            let found = grammar::find(&keyword.children, &node.upper());
            found.is_some_and(|own| own.traits.release == 0)
        };
        return (slot.kind == Kind::Name && node.text.contains(&b'.'))
            || (slot.kind == Kind::Cloud
                && node.args.is_none()
                && keyword.children.iter().all(|own| own.name != node.upper()))
            || (matches!(slot.kind, Kind::Name | Kind::Path) && node.is_relative_path())
            || (matches!(slot.kind, Kind::Reference | Kind::Source | Kind::Mask) && !is_keyword());
    }
    node.args.is_none() && grammar::find(&keyword.children, &node.upper()).is_none()
}

fn resolve(
    parent: &'static Keyword,
    node: &Node,
    outer: &[&'static Keyword],
) -> Result<&'static Keyword, Diagnostic> {
    let fail = |text| Err(Diagnostic::error(node.at, text));
    let (word, name) = (node.upper(), &parent.name);
    if node.form != Form::Word || node.is_path() {
        let what = if word.is_empty() { "(...)".into() } else { crate::quote::quoted(&node.text) };
        return fail(format!("{name} does not expect {what} here; names come before keywords"));
    }
    if let Err(text) = value::unfilled(node) {
        return fail(text);
    }
    let is_outer = |keyword: &&Keyword| grammar::find(&keyword.children, &word).is_some();
    match grammar::lookup(&parent.children, &word) {
        Lookup::Found(keyword) => Ok(keyword),
        Lookup::Ambiguous(names) => fail(format!("{word} could be {}", names.join(" or "))),
        Lookup::Unknown if word == "-" || word == "+" => {
            fail(format!("{word} continues a line only as its last character, after any comment"))
        }
        Lookup::Unknown if outer.iter().any(is_outer) => {
            fail(format!("{word} does not belong inside {name}(...); a ) is missing before it"))
        }
        Lookup::Unknown if parent.children.is_empty() => {
            fail(format!("{word} is one value too many for {name}"))
        }
        Lookup::Unknown => fail(format!(
            "{word} is not an operand of {name}{}",
            grammar::suggestion(&parent.children, &word)
        )),
    }
}
