//! Reads the tokens of an ACS routine into statements.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::lexer::Token;
use super::{Comparison, Condition, Filter, Operand, Routine, Stage, Statement, Variable};
use crate::diagnostic::{Diagnostic, Position};
use crate::{grammar, quote};

const MAX_NESTING: usize = 32;
const MAX_GROUPS: usize = 15;

type Result<T> = std::result::Result<T, Diagnostic>;

struct Parser {
    /// Last first.
    tokens: Vec<(Token, Position)>,
    at: Position,
    stage: Stage,
    filters: BTreeMap<String, Arc<Filter>>,
    assigned: Vec<(String, Position)>,
    depth: usize,
}

pub(super) fn routine(mut tokens: Vec<(Token, Position)>, file: &str) -> Result<Routine> {
    tokens.reverse();
    let (filters, assigned) = Default::default();
    let mut parser =
        Parser { tokens, at: Position::START, stage: Stage::Data, filters, assigned, depth: 0 };
    parser.expect("PROC")?;
    parser
        .tokens
        .pop_if(|(token, _)| matches!(token, Token::Word(word) if word.parse::<u32>().is_ok()));
    let stage = match parser.next() {
        Some(Token::Word(name) | Token::Variable(name)) => Stage::named(&name),
        _ => None,
    };
    parser.stage =
        stage.ok_or_else(|| parser.fault("PROC needs DATACLAS, STORCLAS, MGMTCLAS or STORGRP"))?;
    let body = parser.block(parser.at, "PROC")?;
    if parser.next().is_some() {
        return Err(parser.fault("the routine has ended before this; there is an END too many"));
    }
    Ok(Routine { stage: parser.stage, file: file.into(), assigned: parser.assigned, body })
}

impl Parser {
    fn fault(&self, text: impl AsRef<str>) -> Diagnostic {
        Diagnostic::error(self.at, quote::printable(text.as_ref().as_bytes()))
    }

    fn next(&mut self) -> Option<Token> {
        let (token, at) = self.tokens.pop()?;
        self.at = at;
        Some(token)
    }

    fn sees(&self, text: &str) -> bool {
        match self.tokens.last() {
            Some((Token::Word(word), _)) => word.eq_ignore_ascii_case(text),
            Some((Token::Sign(sign), _)) => *sign == text,
            _ => false,
        }
    }

    fn takes(&mut self, text: &str) -> bool {
        self.sees(text) && self.next().is_some()
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        if self.takes(text) {
            return Ok(());
        }
        self.next();
        Err(self.fault(format!("{} is expected here", if text == "EQ" { "=" } else { text })))
    }

    fn nested<T>(&mut self, inner: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            return Err(self.fault(format!("this nests more than {MAX_NESTING} deep")));
        }
        let result = inner(self);
        self.depth -= 1;
        result
    }

    /// The statements up to END.
    fn block(&mut self, opened: Position, what: &str) -> Result<Vec<Statement>> {
        let mut statements = Vec::new();
        while !self.takes("END") {
            if self.tokens.is_empty() {
                return Err(Diagnostic::error(opened, format!("this {what} has no END")));
            }
            statements.extend(self.statement()?);
        }
        Ok(statements)
    }

    /// What follows THEN, ELSE, WHEN or OTHERWISE, which may be nothing.
    fn branch(&mut self) -> Result<Vec<Statement>> {
        if ["ELSE", "WHEN", "OTHERWISE", "END"].iter().any(|word| self.sees(word)) {
            return Ok(Vec::new());
        }
        if self.takes("DO") { self.block(self.at, "DO") } else { self.statement() }
    }

    fn statement(&mut self) -> Result<Vec<Statement>> {
        const VERBS: [&str; 7] = ["FILTLIST", "SET", "IF", "SELECT", "DO", "EXIT", "WRITE"];
        let Some(Token::Word(word)) = self.next() else {
            return Err(self.fault("a statement is expected here"));
        };
        let (word, at) = (word.to_ascii_uppercase(), self.at);
        Ok(vec![match word.as_str() {
            "FILTLIST" => return self.filter().map(|()| Vec::new()),
            "DO" => return self.nested(|parser| parser.block(at, "DO")),
            "SET" => self.set(at)?,
            "IF" => self.nested(Self::choice)?,
            "SELECT" => self.nested(|parser| parser.select(at))?,
            "EXIT" => Statement::Exit(
                at.line,
                if self.takes("CODE") { self.number_in_parentheses()? } else { 0 },
            ),
            "WRITE" => {
                let mut parts = Vec::new();
                while let Some((Token::Literal(_) | Token::Variable(_), _)) = self.tokens.last() {
                    parts.push(self.operand()?);
                }
                Statement::Write(at.line, parts)
            }
            _ => {
                return Err(self.fault(format!(
                    "{word} does not begin a statement{}",
                    grammar::nearest(VERBS.into_iter(), &word)
                )));
            }
        }])
    }

    fn index(&mut self) -> Result<usize> {
        if !matches!(&self.tokens[..], [.., (Token::Variable(name), _), _] if name.eq_ignore_ascii_case("NQUAL"))
        {
            return self.number_in_parentheses();
        }
        self.tokens.truncate(self.tokens.len() - 2);
        self.expect(")").map(|()| super::LAST_QUALIFIER)
    }

    fn number_in_parentheses(&mut self) -> Result<usize> {
        self.expect("(")?;
        let number =
            if let Some(Token::Word(word)) = self.next() { word.parse().ok() } else { None };
        let number = number.ok_or_else(|| self.fault("a number is expected here"))?;
        self.expect(")").map(|()| number)
    }

    /// Operands up to a closing parenthesis.
    fn list(&mut self) -> Result<Vec<Operand>> {
        let mut items = vec![self.operand()?];
        while !self.takes(")") {
            if !self.takes(",") {
                self.takes("OR");
            }
            items.push(self.operand()?);
        }
        Ok(items)
    }

    fn filter(&mut self) -> Result<()> {
        let Some(Token::Word(name) | Token::Variable(name)) = self.next() else {
            return Err(self.fault("FILTLIST needs a name"));
        };
        let (name, at, mut filter) = (name.to_ascii_uppercase(), self.at, Filter::default());
        while let Some(part) = ["INCLUDE", "EXCLUDE"].into_iter().find(|part| self.takes(part)) {
            self.expect("(")?;
            let items = self.list()?;
            if !items.iter().all(|item| {
                matches!(item, Operand::Literal(_) | Operand::Mask(..) | Operand::Number(_))
            }) {
                return Err(self.fault("a FILTLIST holds only literals and masks"));
            }
            if part == "INCLUDE" { &mut filter.include } else { &mut filter.exclude }.extend(items);
        }
        if filter.include.is_empty() && filter.exclude.is_empty() {
            return Err(Diagnostic::error(at, "FILTLIST needs INCLUDE or EXCLUDE"));
        }
        if Variable::named(&name).is_some()
            || self.filters.insert(name.clone(), Arc::new(filter)).is_some()
        {
            return Err(Diagnostic::error(at, format!("&{name} is defined already")));
        }
        Ok(())
    }

    fn set(&mut self, at: Position) -> Result<Statement> {
        let own = self.stage.name();
        if self.next() != Some(Token::Variable(own.into())) {
            return Err(self.fault(format!("this routine can set only &{own}")));
        }
        self.expect("EQ")?;
        let mut values = Vec::new();
        while values.is_empty() || self.takes(",") {
            match self.operand()? {
                Operand::Literal(name) => {
                    let name = name.trim().to_ascii_uppercase();
                    self.assigned.extend((!name.is_empty()).then(|| (name.clone(), self.at)));
                    values.push(Operand::Literal(name));
                }
                variable @ Operand::Variable(..) => values.push(variable),
                _ => return Err(self.fault("the name of a class or group is written in quotes")),
            }
        }
        let most = if self.stage == Stage::Group { MAX_GROUPS } else { 1 };
        if values.len() > most {
            return Err(self.fault(format!("&{own} takes at most {most} name(s)")));
        }
        Ok(Statement::Set(at.line, values))
    }

    /// IF, with any ELSE IF, which does not count as nesting.
    fn choice(&mut self) -> Result<Statement> {
        let mut branches = Vec::new();
        loop {
            let (line, condition) = (self.at.line, self.condition()?);
            self.expect("THEN")?;
            branches.push((line, Some(condition), self.branch()?));
            if !self.takes("ELSE") {
                return Ok(Statement::Choose(branches));
            }
            if !self.takes("IF") {
                branches.push((self.at.line, None, self.branch()?));
                return Ok(Statement::Choose(branches));
            }
        }
    }

    fn select(&mut self, opened: Position) -> Result<Statement> {
        let subject = if self.takes("(") {
            Some(self.operand().and_then(|s| self.expect(")").map(|()| s))?)
        } else {
            None
        };
        let mut branches = Vec::new();
        while self.takes("WHEN") {
            let line = self.at.line;
            let condition = match &subject {
                None => self.condition()?,
                Some(subject) => {
                    self.expect("(")?;
                    let values = self.list()?.into_iter();
                    Condition::Chain(
                        values
                            .map(|value| {
                                (false, Condition::Test(subject.clone(), Comparison::Equal, value))
                            })
                            .collect(),
                    )
                }
            };
            branches.push((line, Some(condition), self.branch()?));
        }
        if self.takes("OTHERWISE") {
            branches.push((self.at.line, None, self.branch()?));
        }
        if !self.takes("END") {
            self.next();
            return Err(self.fault(format!("the SELECT of line {} needs WHEN, OTHERWISE or END here; several statements need DO", opened.line)));
        }
        Ok(Statement::Choose(branches))
    }

    fn condition(&mut self) -> Result<Condition> {
        let mut terms = vec![(false, self.term()?)];
        while let Some(joint) = ["AND", "OR"].into_iter().find(|joint| self.takes(joint)) {
            terms.push((joint == "AND", self.term()?));
        }
        Ok(Condition::Chain(terms))
    }

    fn term(&mut self) -> Result<Condition> {
        use Comparison::{Above, AtLeast, AtMost, Below, Equal, Unequal};
        if self.takes("(") {
            return self.nested(|parser| {
                parser.condition().and_then(|inner| parser.expect(")").map(|()| inner))
            });
        }
        let left = self.operand()?;
        // Each comparison, and what it becomes when its sides are swapped.
        let all = [
            ("EQ", Equal, Equal),
            ("NE", Unequal, Unequal),
            ("GT", Above, Below),
            ("LT", Below, Above),
            ("GE", AtLeast, AtMost),
            ("LE", AtMost, AtLeast),
        ];
        let Some((_, comparison, swapped)) = all.into_iter().find(|(sign, ..)| self.takes(sign))
        else {
            self.next();
            return Err(self.fault("a comparison such as = or NE is expected here"));
        };
        let (variable, comparison, value) = match (left, self.operand()?) {
            (left @ Operand::Variable(..), right) => (left, comparison, right),
            (left, right @ Operand::Variable(..)) => (right, swapped, left),
            _ => return Err(self.fault("one side of a comparison must be a variable")),
        };
        if matches!(value, Operand::Mask(..) | Operand::Filter(_))
            && !matches!(comparison, Equal | Unequal)
        {
            return Err(self.fault("a mask or FILTLIST can only be tested with = or NE"));
        }
        match (&variable, &value) {
            (Operand::Variable(own, _), Operand::Number(_)) if own.is_size() => {
                Err(self.fault("a size needs KB or MB"))
            }
            _ => Ok(Condition::Test(variable, comparison, value)),
        }
    }

    fn operand(&mut self) -> Result<Operand> {
        match self.next() {
            Some(Token::Literal(text)) => Ok(Operand::Literal(text)),
            Some(Token::Word(word)) if word.contains('/') => Ok(Operand::Mask(word.clone(), word)),
            Some(Token::Word(word))
                if word.split('.').any(|part| part.contains("**") && part != "**") =>
            {
                Err(self.fault("in a mask, ** stands alone between dots"))
            }
            Some(Token::Word(word)) => {
                let unit = ["KB", "MB", "GB"]
                    .into_iter()
                    .find(|unit| word.parse::<u64>().is_ok() && self.takes(unit));
                let (word, written) = (word.to_ascii_uppercase() + unit.unwrap_or_default(), word);
                Ok(match (word.parse(), super::kilobytes(&word)) {
                    (Ok(number), _) => Operand::Number(number),
                    (_, Some(kilobytes)) => Operand::Size(kilobytes),
                    _ => Operand::Mask(word, written),
                })
            }
            Some(Token::Variable(name)) => {
                if let Some(filter) = self.filters.get(&name) {
                    return Ok(Operand::Filter(Arc::clone(filter)));
                }
                let known =
                    super::VARIABLES.iter().copied().chain(self.filters.keys().map(String::as_str));
                let unknown = format!(
                    "&{name} is no variable, and no FILTLIST before this defines it{}",
                    grammar::nearest(known, &name)
                );
                let variable = Variable::named(&name).ok_or_else(|| self.fault(unknown))?;
                let index =
                    (variable.takes_index() && self.sees("(")).then(|| self.index()).transpose()?;
                Ok(Operand::Variable(variable, index))
            }
            _ => Err(self.fault("a variable, a literal in quotes or a mask is expected here")),
        }
    }
}
