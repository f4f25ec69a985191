//! The catalogue of messages. Each id is declared here once, with its meaning and its cure.
//!
//! `hsend HELP ARC1001I` and `docs/messages.md` come from it. The severity is the sender's choice,
//! since one id can have several.

use std::fmt;

/// Declares a constant for each message. Its comment is its meaning, and the cure follows its id.
macro_rules! catalogue {
    ($($(#[doc = $meaning:literal])+ $name:ident = $id:literal $(, $cure:literal)?;)+) => {
        $(
            $(#[doc = $meaning])+
            pub const $name: MessageId =
                MessageId { id: $id, meaning: concat!($($meaning),+), cure: concat!($($cure)?) };
        )+
        pub(super) const ALL: &[MessageId] = &[$($name),+];
    };
}

mod additions;
mod failures;
mod library;
mod operation;
mod requests;
mod web;

pub use self::additions::*;
pub use self::library::*;
pub use self::operation::*;
pub use self::requests::*;
pub use self::web::*;

/// A message of the catalogue. It is displayed as its id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct MessageId {
    id: &'static str,
    meaning: &'static str,
    cure: &'static str,
}

impl MessageId {
    /// The id that begins the message's line.
    pub const fn as_str(self) -> &'static str {
        self.id
    }

    /// What has happened.
    pub fn meaning(self) -> &'static str {
        self.meaning.trim_start()
    }

    /// What the reader should do, unless the message only informs.
    pub fn cure(self) -> Option<&'static str> {
        Some(self.cure).filter(|cure| !cure.is_empty())
    }

    /// The message with this id, in any letter case. The last letter may be left off.
    pub fn find(text: &str) -> Option<Self> {
        let is_meant = |id: &str| [id, &id[..7]].iter().any(|own| own.eq_ignore_ascii_case(text));
        all().into_iter().find(|message| is_meant(message.id))
    }

    /// The message that explains a return code. `family` is 11, 12 or 13.
    pub fn of_failure(family: u8, return_code: u16) -> Self {
        let id = format!("ARC{family}{return_code:02}I");
        failures::ALL.as_flattened().iter().find(|own| own.id == id).copied().unwrap_or(FAILED)
    }
}

impl fmt::Display for MessageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.id)
    }
}

/// Every message, by id.
pub fn all() -> Vec<MessageId> {
    let mut all = [
        operation::ALL,
        requests::ALL,
        additions::ALL,
        library::ALL,
        web::ALL,
        failures::ALL.as_flattened(),
    ]
    .concat();
    all.sort_unstable();
    all
}

/// The manual's page of messages, in Markdown.
pub fn page() -> String {
    const HEAD: &str = "# Messages\n\n\
        Each line that arcd prints begins with the id of a message. This page says what each message means,\n\
        and what to do about it. `hsend HELP ARC1001I` prints one entry, and `arcd manual` makes the page.\n\n\
        | Id | Meaning | What to do |\n|---|---|---|\n";
    let single = [operation::ALL, requests::ALL, additions::ALL, library::ALL, web::ALL].concat();
    let mut entries: Vec<_> = single.iter().map(std::slice::from_ref).collect();
    entries.extend(failures::ALL.iter().map(|family| &family[..]));
    entries.sort_unstable();
    let row = |same: &[MessageId]| {
        let ids: Vec<_> = same.iter().map(|message| message.id).collect();
        let cure = same[0].cure().unwrap_or("Nothing.");
        format!("| {} | {} | {cure} |\n", ids.join(", "), same[0].meaning())
    };
    std::iter::once(HEAD.to_owned()).chain(entries.into_iter().map(row)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_id_is_declared_twice() {
        assert!(all().windows(2).all(|pair| pair[0].id[..7] != pair[1].id[..7]));
    }

    #[test]
    fn every_message_that_asks_for_action_has_a_cure() {
        let mut urgent = all().into_iter().filter(|message| !message.id.ends_with('I'));
        assert!(urgent.all(|message| message.cure().is_some()));
    }

    #[test]
    fn an_id_is_found_as_people_type_it() {
        assert_eq!(MessageId::find("arc1001"), Some(FAILED));
        assert_eq!(MessageId::find("ARC1243I"), Some(MessageId::of_failure(12, 43)));
        assert_eq!(MessageId::find("ARC100"), None);
    }
}
