//! Snapshots: making them, looking into them, recovering from them, and keeping them.

mod jobs;
mod keeping;
mod looking;
mod media;
mod model;
mod recovery;

use serde_json::Value;

use crate::support::Site;

impl Site {
    /// Backs up `data` with further operands, and returns the id of the snapshot.
    #[track_caller]
    fn snap(&self, operands: &str) -> String {
        self.column("snapshot", "id", &format!("HBACKDS ./data RECURSE {operands}")).remove(0)
    }

    fn snapshot_ids(&self) -> Vec<String> {
        self.column("snapshot", "id", "LIST SNAPSHOTS")
    }

    /// The path of a row, below the scratch directory.
    fn relative(&self, row: &Value) -> String {
        row["path"].as_str().unwrap().strip_prefix(self.path("").to_str().unwrap()).unwrap().into()
    }

    /// The changes that a command lists, such as "added data/a", sorted.
    #[track_caller]
    fn changes(&self, command: &str) -> Vec<String> {
        let text =
            |row: &Value| format!("{} {}", row["change"].as_str().unwrap(), self.relative(row));
        let mut all: Vec<_> = self.rows("change", command).iter().map(text).collect();
        all.sort();
        all
    }

    #[track_caller]
    fn paths(&self, kind: &str, command: &str) -> Vec<String> {
        self.rows(kind, command).iter().map(|row| self.relative(row)).collect()
    }

    /// What a snapshot of `data` recovers to.
    #[track_caller]
    fn recovered(&self, id: &str) -> crate::support::Snapshot {
        self.ok(&format!("HRECOVER ./data RECURSE SNAPSHOT({id}) NEWDIR(./out)"));
        let tree = self.snapshot("out");
        self.remove("out");
        tree
    }
}
