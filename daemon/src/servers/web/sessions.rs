//! Who is signed in. A session only stands in for a credential, which is checked again at every request.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use arcd_storage::clock::Moment;
use parking_lot::Mutex;

const IDLE_SECONDS: i64 = 30 * 60;
const LIFE_SECONDS: i64 = 12 * 3600;
/// A clock that is set back by more than this ends the sessions, which it would otherwise prolong.
const CLOCK_SLACK_SECONDS: i64 = 60;
const MOST_PER_USER: usize = 16;

pub struct Session {
    key: blake3::Hash,
    pub uid: u32,
    /// Absent if the user has shown a client certificate.
    pub token: Option<Vec<u8>>,
    /// What each form of this session must bring.
    pub form_key: String,
    began: Moment,
    used_at_second: AtomicI64,
}

/// By the hashes of their cookies, so that the time of a search tells nothing of those.
#[derive(Default)]
pub struct Sessions(Mutex<HashMap<blake3::Hash, Arc<Session>>>);

pub fn secret() -> String {
    hex::encode(arcd_storage::crypto::random::<24>())
}

impl Session {
    fn is_alive(&self, now: Moment) -> bool {
        (-CLOCK_SLACK_SECONDS..IDLE_SECONDS)
            .contains(&(now.seconds() - self.used_at_second.load(Relaxed)))
            && now.seconds() - self.began.seconds() < LIFE_SECONDS
    }

    pub fn note_use(&self, now: Moment) {
        self.used_at_second.store(now.seconds(), Relaxed);
    }

    pub fn owns_form(&self, key: &[u8]) -> bool {
        // Hashes are compared in constant time.
        blake3::hash(key) == blake3::hash(self.form_key.as_bytes())
    }
}

impl Sessions {
    /// Returns the new session's cookie. If its user has too many, the one that has been idle longest ends.
    pub fn begin(&self, uid: u32, token: Option<Vec<u8>>, now: Moment) -> String {
        let (cookie, mut all) = (secret(), self.0.lock());
        all.retain(|_, session| session.is_alive(now));
        let mut own: Vec<_> = all.values().filter(|session| session.uid == uid).cloned().collect();
        own.sort_by_key(|session| {
            std::cmp::Reverse((session.used_at_second.load(Relaxed), session.began))
        });
        own.iter().skip(MOST_PER_USER - 1).for_each(|old| drop(all.remove(&old.key)));
        let key = blake3::hash(cookie.as_bytes());
        let session = Session {
            key,
            uid,
            token,
            form_key: secret(),
            began: now,
            used_at_second: now.seconds().into(),
        };
        all.insert(key, session.into());
        cookie
    }

    pub fn find(&self, cookie: &str, now: Moment) -> Option<Arc<Session>> {
        let (key, mut all) = (blake3::hash(cookie.as_bytes()), self.0.lock());
        let session = all.remove(&key).filter(|session| session.is_alive(now))?;
        all.insert(key, Arc::clone(&session));
        Some(session)
    }

    pub fn end(&self, session: &Session) {
        self.0.lock().remove(&session.key);
    }
}
