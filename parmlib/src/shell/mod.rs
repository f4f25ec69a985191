//! Commands as a shell user types them: plain verbs, `--options` and relative paths.
//!
//! [`translate`] turns such arguments into the words of an ordinary command, so the daemon and the
//! parser know only one language. Arguments that already make a command are left as they are.

mod guides;
mod options;

pub use self::guides::{Guide, guides};
pub use self::options::{ShellOption, options_of};

use crate::command::{self, Context, Word};
use crate::diagnostic::Severity;
use crate::grammar::{self, Keyword};
use crate::quote;
use crate::value::Kind;

/// Picks the arguments that are relative paths.
type IsPath<'a> = &'a dyn Fn(&[u8]) -> bool;

/// What the arguments of `hsend` ask for.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Translated {
    /// The words of a command.
    Command(Vec<Word>),
    /// The lines that `--help` after a verb prints.
    Help(Vec<String>),
}

/// An argument as a piece of a command. One that starts like a path is one literal path.
pub fn word(argument: &[u8]) -> Word {
    let kind = if quote::is_path(argument) { Word::Path } else { Word::Text };
    kind(argument.to_vec())
}

/// The position of the verb among the arguments, its command, and its guide if it is a plain verb.
fn verb_of(arguments: &[Vec<u8>]) -> Option<(usize, &'static Keyword, Option<&'static Guide>)> {
    let upper = |argument: &Vec<u8>| String::from_utf8_lossy(argument).to_ascii_uppercase();
    let at = arguments.iter().position(|own| !["WAIT", "NOWAIT"].contains(&upper(own).as_str()))?;
    let word = upper(&arguments[at]);
    let guide = guides().iter().find(|guide| guide.verb.eq_ignore_ascii_case(&word));
    let verb = grammar::find(grammar::commands(), &word).or(guide.map(|guide| guide.command))?;
    let takes_text = verb.slots.iter().any(|slot| matches!(slot.kind, Kind::Rest | Kind::Any));
    (!takes_text).then_some((at, verb, guide))
}

/// Whether `--name` after these arguments' verb is left for `hsend` itself, because the verb has no
/// operand that is spelled so. Nothing is, after a verb that takes free text.
pub fn leaves_option(arguments: &[Vec<u8>], name: &str) -> bool {
    let is_spelled = |operand: &Keyword| operand.name.eq_ignore_ascii_case(name);
    verb_of(arguments).is_some_and(|(_, verb, _)| !verb.children.iter().any(is_spelled))
}

/// Turns the arguments of `hsend` into a command. `exists` says whether a relative path leads anywhere.
///
/// # Errors
/// If an option is unknown, or lacks its value.
pub fn translate(
    arguments: &[Vec<u8>],
    context: &Context,
    exists: &dyn Fn(&[u8]) -> bool,
) -> Result<Translated, String> {
    let Some((at, verb, guide)) = verb_of(arguments) else {
        return Ok(Translated::Command(arguments.iter().map(|own| word(own)).collect()));
    };
    let Some(split) = options::split(verb, &arguments[at + 1..])? else {
        return Ok(Translated::Help(guides::help(verb, guide)));
    };
    // A plain verb that is also a command keeps that command's meaning.
    let shorthand = guide.filter(|guide| {
        grammar::find(grammar::commands(), &guide.verb.to_ascii_uppercase()).is_none()
    });
    let build = |verb: &[u8], is_path: IsPath<'_>| {
        let mut words: Vec<_> = arguments[..at].iter().map(|own| word(own)).collect();
        words.push(Word::Text(verb.to_vec()));
        words.extend(split.words(is_path));
        shorthand.inspect(|guide| guide.add_implied(&mut words, &split));
        words
    };
    let is_keyword = |text: &[u8]| {
        let upper = String::from_utf8_lossy(text).to_ascii_uppercase();
        upper.as_bytes() == text && grammar::find(&verb.children, &upper).is_some()
    };
    // The first word of FIND is its pattern, even if a file has that name.
    let pattern = arguments
        .get(at + 1)
        .filter(|_| verb.slots.first().is_some_and(|slot| slot.kind == Kind::Pattern));
    let is_pattern = |text: &[u8]| pattern.is_some_and(|own| own == text);
    let is_file = |text: &[u8]| {
        !is_keyword(text) && !is_pattern(text) && (exists(text) || has_plain_slash(text))
    };
    let takes_paths =
        verb.slots.iter().any(|slot| matches!(slot.kind, Kind::Name | Kind::Path | Kind::Source))
            && verb.slots[0].kind != Kind::Pattern;
    // `/*` may begin a comment.
    let is_sure = |text: &[u8]| {
        takes_paths && has_plain_slash(text) && !text.windows(2).any(|own| own == b"/*")
    };
    let spelled = shorthand.map_or(&arguments[at][..], |guide| guide.command.name.as_bytes());
    // With a shorthand or an option, the command is a shell user's, who means a file if there is one.
    let readings: [IsPath<'_>; 3] = if shorthand.is_some() || split.has_options() {
        [&|text| is_file(text) && !(could_be_name(text) && is_capitals(text)), &is_sure, &|_| false]
    } else {
        [&is_sure, &|text| is_file(text) && !could_be_name(text), &is_file]
    };
    let read = |verb: &[u8]| {
        let understood = |reading: IsPath<'_>| {
            let words = build(verb, reading);
            Some((meaning(&words, context)?, words))
        };
        readings.into_iter().find_map(understood)
    };
    // In small letters, a plain verb stands for the H form that everyone may use, unless that would
    // change what the command does.
    let plain = guide.filter(|guide| guide.verb.as_bytes() == arguments[at]);
    let for_everyone = plain.and_then(|guide| read(guide.command.name.as_bytes()));
    Ok(Translated::Command(match (read(spelled), for_everyone) {
        (Some((meant, words)), Some((other, _))) if meant != other => words,
        (_, Some((_, words))) | (Some((_, words)), None) => words,
        (None, None) => build(spelled, readings[1]),
    }))
}

/// What a command would do, in a form that can be compared. `None` if it is not understood.
fn meaning(words: &[Word], context: &Context) -> Option<String> {
    let parsed = command::parse(words, context);
    let is_sound = parsed.diagnostics.iter().all(|own| own.severity != Severity::Error);
    is_sound.then(|| format!("{:?}", parsed.command.map(|own| (own.wait, own.request))))
}

/// Whether a word has a slash that belongs to no operand's value and to no comment.
fn has_plain_slash(text: &[u8]) -> bool {
    let first = text.iter().position(|byte| b"/('".contains(byte));
    first.is_some_and(|at| text[at] == b'/' && !text[..at].contains(&b' '))
        && !quote::has_password(text)
}

fn is_capitals(text: &[u8]) -> bool {
    !text.iter().any(u8::is_ascii_lowercase)
}

fn could_be_name(text: &[u8]) -> bool {
    crate::names::Target::parse(text, None).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn context() -> Context {
        Context { cwd: Some("/home/u".into()), prefix: None }
    }

    fn translated(line: &str) -> Result<Translated, String> {
        let arguments: Vec<_> =
            line.split(' ').map(|own| own.replace('␣', " ").into_bytes()).collect();
        translate(&arguments, &context(), &|path| [&b"data"[..], b"my_notes"].contains(&path))
    }

    #[track_caller]
    fn same(shell: &str, command: &str) {
        let Ok(Translated::Command(words)) = translated(shell) else { panic!("{shell}") };
        let expected = meaning(&[Word::Text(command.into())], &context());
        assert!(expected.is_some(), "{command}");
        assert_eq!(meaning(&words, &context()), expected, "{shell}");
    }

    #[test]
    fn an_option_means_what_its_operand_does() {
        same(
            "recover /d --recurse --newdir /tmp/out --date 2026-12-01",
            "HRECOVER /d RECURSE NEWDIR(/tmp/out) DATE(2026/12/01)",
        );
        same("hrecover --new-dir=out --rec /d", "HRECOVER /d RECURSE NEWDIR(./out)");
        same("hrecover /d --date 2026-12-01T09:30", "HRECOVER /d DATE(2026/12/01) TIME(093000)");
        same("hmigrate /d --ml2 --nowait", "HMIGRATE /d ML2 NOWAIT");
        same("setsys --autobackupstart 01:00,02:00", "SETSYS AUTOBACKUPSTART(0100 0200)");
    }

    #[test]
    fn an_inner_operand_can_be_reached_in_several_ways() {
        for shell in ["--target cloud=S3", "--target-cloud S3", "--cloud S3", "--target=cloud(S3)"]
        {
            same(&format!("hbackds /d {shell}"), "HBACKDS /d TARGET(CLOUD(S3))");
        }
        same("hbackds --target tape /d", "HBACKDS /d TARGET(TAPE)");
        same("recover --fromdump /d", "RECOVER /d FROMDUMP");
    }

    #[test]
    fn a_value_is_never_lexed_and_a_repeated_option_makes_a_list() {
        same(
            "hbackds /d --exclude a␣b);'c --exclude /*x --exclude=--y",
            r"HBACKDS /d EXCLUDE($'a b);\'c' '/*x' '--y')",
        );
        same("hbackds -- --odd", "HBACKDS ./--odd");
    }

    #[test]
    fn a_word_is_a_path_only_where_it_can_be_nothing_else() {
        same("hrecall data/x␣(1) my_notes", "HRECALL './data/x (1)' ./my_notes");
        same("hdelete data/a␣b/c", "HDELETE './data/a b/c'");
        same("recall data --recurse", "HRECALL ./data RECURSE");
        same("migrate PAY.**", "HMIGRATE PAY.**");
        same("hrecall data", "HRECALL DATA");
        same("hrecall data/*old*/", "HRECALL DATA");
        same("backup data", "HBACKDS ./data RECURSE");
        same("backup PAY.MASTER", "HBACKDS PAY.MASTER");
        same("restore data/x --generation 1", "HRECOVER ./data/x GENERATION(1)");
    }

    #[test]
    fn free_text_keeps_its_hyphens() {
        same("log --help me", "LOG --help me");
    }

    #[test]
    fn a_wrong_option_is_named() {
        assert!(translated("backup /d --recruse").unwrap_err().contains("did you mean --recurse"));
        assert!(translated("restore /d --newdir").unwrap_err().contains("needs a value"));
        assert!(translated("restore /d --newdir --replace").unwrap_err().contains("needs a value"));
        assert!(translated("restore /d --replace=no").unwrap_err().contains("takes no value"));
    }

    #[test]
    fn every_option_and_example_of_a_guide_is_understood() {
        for guide in guides() {
            let all = options_of(guide.command);
            for name in &guide.options {
                assert!(all.iter().any(|option| option.name == *name), "{} --{name}", guide.verb);
            }
            for example in &guide.examples {
                let line = example.split(" > ").next().unwrap().replace('\'', "");
                let Ok(Translated::Command(words)) = translated(&line) else { panic!("{line}") };
                assert!(meaning(&words, &context()).is_some(), "{line}");
            }
        }
    }
}
