//! Single commands, names and masks.

use arcd_parmlib::command::{self, Context, Parsed, Word};
use arcd_parmlib::config::Config;
use arcd_parmlib::grammar::{self, Keyword, Support};
use arcd_parmlib::names::{Mask, Target};
use arcd_parmlib::request::Request;
use arcd_parmlib::value::Kind;
use arcd_parmlib::{help, member, quote};
use proptest::prelude::*;
use proptest::test_runner::{Config as Runner, RngSeed};

fn parse_words(words: &[Word]) -> Parsed {
    command::parse(words, &Context { cwd: Some("/work".into()), prefix: None })
}

fn parse(text: &str) -> Parsed {
    parse_words(&[Word::Text(text.into())])
}

fn targets(parsed: Parsed) -> Vec<Target> {
    match parsed.command.map(|command| command.request) {
        Some(Request::Work(work)) => work.selection().unwrap().targets.clone(),
        _ => panic!("{:?}", parsed.diagnostics),
    }
}

#[test]
fn spellings_of_one_command_give_one_request() {
    let request = |text: &str| format!("{:?}", parse(text).command.expect(text).request);
    for spellings in [
        &[
            "HMIGRATE PAY.A MIGRATIONLEVEL2",
            "hmig 'pay.a' ml2",
            "TSO HMIG (PAY.A),ML2;",
            "F HSM,MIGRATE DSN (PAY.A) ML2",
            "HSEND WAIT MIG DATASET(PAY.A) /* x */ ML2",
        ][..],
        &["QUERY ACTIVE WAITING", "Q AC W", "f dfhsm,q act wait"],
        &["HRECOVER A DATE(2026/01/02) NEWNAME(B)", "HRECOV A DAT(26/1/2) NEW(B"],
        &["HLIST LEVEL(A) BCDS", "HL DA LEV('A') BACKUPC"],
    ] {
        assert!(
            spellings.iter().all(|text| request(text) == request(spellings[0])),
            "{spellings:?}"
        );
    }
}

#[test]
fn a_path_argument_is_never_lexed() {
    let words = [Word::Text(b"HDELETE".into()), Word::Path(b"./a /* b; 'c-".into())];
    assert_eq!(targets(parse_words(&words))[0].to_string(), r"$'/work/a /* b; \'c-'");
    assert_eq!(targets(parse("HDELETE /srv/* RECURSE"))[0].to_string(), "'/srv/*'");
}

fn example(kind: Kind) -> String {
    match kind {
        Kind::Choice(choices) => choices.split(['/', '-']).next().unwrap(),
        Kind::Number | Kind::Bytes => "1",
        Kind::Snapshot => "LATEST",
        Kind::YesNo | Kind::Cycle => "Y",
        Kind::Range => "A:B",
        Kind::Path => "/a",
        Kind::Date | Kind::Expiry => "2020/01/01",
        Kind::Hhmm => "0100",
        Kind::CodePage => "37",
        Kind::Hhmmss => "010000",
        _ => "Z",
    }
    .into()
}

/// Every way to write `keyword` with at most one chain of sub-keywords.
fn uses(keyword: &Keyword) -> Vec<(String, bool)> {
    let values =
        keyword.slots.iter().filter(|slot| !slot.optional).map(|slot| example(slot.kind) + " ");
    let (values, refused): (String, _) = (values.collect(), keyword.support == Support::Never);
    let inner = keyword.children.iter().flat_map(uses).chain([(String::new(), false)]);
    inner
        .map(|(inner, never)| (format!("{}({values}{inner})", keyword.name), refused || never))
        .collect()
}

#[test]
fn every_keyword_of_the_table_parses() {
    let mut count = 0;
    for verb in grammar::commands().iter().filter(|verb| !verb.traits.member) {
        for (text, refused) in uses(verb) {
            let text = text.replacen('(', " ", 1);
            let said = parse(&text[..text.len() - 1]).diagnostics;
            // One keyword alone may be too few, but none may be unknown or unreadable.
            let fault = said.iter().find(|d| d.text.contains(" is not "));
            assert!(fault.is_none() || refused, "{text}: {said:?}");
            count += 1;
        }
    }
    assert!(count > 1000, "{count}");
}

#[test]
fn masks_match_by_qualifier() {
    for (mask, name, matches) in [
        ("A.**", "A", true),
        ("A.**", "A.B.C", true),
        ("A.**", "AB.C", false),
        ("A.*", "A.B", true),
        ("A.*", "A.B.C", false),
        ("**.DATA", "X.Y.DATA", true),
        ("A%.*B*", "AX.B", true),
        ("A%", "A", false),
    ] {
        assert_eq!(
            mask.parse::<Mask>().unwrap().matches(&name.parse().unwrap()),
            matches,
            "{mask} {name}"
        );
    }
}

#[test]
fn completion_follows_the_nesting() {
    assert_eq!(help::complete("hrec"), (0, vec!["HRECALL".into(), "HRECOVER".into()]));
    assert_eq!(help::complete("HRECOVER /a newd"), (12, vec!["NEWDIR(".into()]));
    assert_eq!(help::complete("SETSYS VERSIONS(3) BACKUP(INUSE(SER").1, ["SERIALIZATION("]);
}

proptest! {
    #![proptest_config(Runner { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Runner::default() })]

    #[test]
    fn a_printed_name_is_harmless_and_works_as_input(leaf in prop::collection::vec(1u8.., 1..30)) {
        let path = [b"/x", &leaf[..]].concat();
        let printed = quote::quoted(&path);
        prop_assert!(!printed.contains(char::is_control));
        prop_assert_eq!(targets(parse(&format!("HRECALL {printed}"))), [Target::parse(&path, None).unwrap()]);
    }

    #[test]
    fn any_text_gets_a_command_or_a_reason(
        pieces in prop::collection::vec(prop::sample::select(vec![
            "SETSYS", "HRECOVER", "ONLYIF", "LOG", "BEGIN", "LIST", "BACKUP", "DATE", " ", " ", "(", ")", "'", "$'", "\\",
            "/*", "*/", "-\n", "+\n", "\n", ";", "é", "1", "/a", ",", "\u{1a}",
        ]), 0..25),
        bytes in prop::collection::vec(any::<u8>(), 0..200),
    ) {
        let text = pieces.concat();
        let parsed = parse(&text);
        prop_assert!(parsed.command.is_some() || !parsed.diagnostics.is_empty());
        for input in [text.as_bytes(), &bytes] {
            let member = member::load(input, &"1".parse().unwrap(), &mut Config::default());
            prop_assert!(member.diagnostics.iter().all(|d| !d.text.contains(char::is_control)));
        }
    }
}
