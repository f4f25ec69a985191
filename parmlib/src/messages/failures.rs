//! The messages that give the cause of a failure: `ARC11nn` for recall, recovery and deletion, `ARC12nn`
//! for migration and `ARC13nn` for backup. `nn` is the return code.

use super::MessageId;

macro_rules! causes {
    ($($(#[doc = $meaning:literal])+ $code:literal, $cure:literal;)+) => {
        pub(super) const ALL: &[[MessageId; 3]] = &[$({
            let (meaning, cure) = (concat!($($meaning),+), $cure);
            [
                MessageId { id: concat!("ARC11", $code, "I"), meaning, cure },
                MessageId { id: concat!("ARC12", $code, "I"), meaning, cure },
                MessageId { id: concat!("ARC13", $code, "I"), meaning, cure },
            ]
        }),+];
    };
}

causes! {
    /// The file is already migrated, or is not migrated.
    "01",
        "Nothing needs doing. HLIST shows where the file is.";
    /// There is no such file, or arcd has no copy of it.
    "02",
        "Check the name. `HLIST name BOTH` shows its copies.";
    /// No volume is there to take the copy or the file.
    "05",
        "Add a volume with ADDVOL, or correct the serial.";
    /// A read or a write has failed (reason 0), or a copy is damaged (reason 4).
    "16",
        "Check the disk. For a damaged copy, recover another version, and run `AUDIT \
         MEDIACONTROLS FIX`.";
    /// A program has the file open (reason 1), or has changed it meanwhile (reason 8).
    "19",
        "Repeat the command when the file is idle.";
    /// The function does not apply to this file, for the reason given.
    "20",
        "`EXPLAIN name` tells what applies to it.";
    /// A volume, a cloud or a key is out of reach.
    "22",
        "Mount the volume, restore the connection or put the key file back.";
    /// The file that was to be backed up does not exist.
    "30",
        "Check the name.";
    /// The file has not changed since its last backup.
    "34",
        "Add TOTAL to copy it all the same.";
    /// There is no room for the copy or the file.
    "37",
        "Free some space, or add a volume.";
    /// You may not do this to this file.
    "39",
        "Check its owner and mode, and those of the directories above it.";
    /// Something else has that name.
    "43",
        "Add REPLACE, or give NEWNAME or NEWDIR.";
    /// SETMIG or an exit forbids the migration of this file.
    "45",
        "`QUERY RETAIN` shows the rules, and SETMIG changes them.";
    /// The function is held or switched off.
    "74",
        "RELEASE it, or queue the request with NOWAIT.";
    /// arcd cannot handle this kind of file, or the file is past a limit.
    "99",
        "Exclude it, or see the manual's page on limits.";
}
