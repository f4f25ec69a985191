//! The messages that are arcd's own: `ARC9nnn`.

use super::MessageId;

catalogue! {
    /// An operand has no meaning on Linux. It is accepted, and does nothing.
    NO_MEANING = "ARC9001I";
    /// A command or setting is valid, but may not do what you expect.
    ADVICE = "ARC9003I",
        "Read the advice, and change the command if it applies to you.";
    /// The client stopped reading, so some messages were not sent to it.
    MESSAGES_DROPPED = "ARC9004I",
        "Read them in the site's `log/arcd.jsonl`.";
    /// A command has failed as a whole.
    COMMAND_FAILED = "ARC9005I",
        "Remove the cause that the message gives, and repeat the command.";
    /// A request for many files has ended, with these totals.
    TOTALS = "ARC9010I",
        "If any failed, ARC1001I has named each of them.";
    /// Nothing matched, or some copies could not be moved.
    NOTHING_DONE = "ARC9011I",
        "Check the names, or follow the advice in the message.";
    /// Some migrated files of a tree have lost their markers, and have been left out.
    MARKERS_MISSING = "ARC9012I",
        "Add MISSING to include them.";
    /// A marker is deleted, but its data stay because another marker may still need them.
    COPY_STAYS = "ARC9013I",
        "Delete the other marker too if you want the space back.";
    /// A file was being written while it was copied, or has a journal that may not fit it.
    MAY_BE_INCONSISTENT = "ARC9014I",
        "Check the file with its own program. To avoid this, back it up while it is closed.";
    /// A recovery has left out deleted files, or has taken a migration copy that is newer than the
    /// backups.
    RECOVERY_NOTE = "ARC9015I",
        "To get deleted files, name them or give an earlier DATE.";
    /// The data are whole, but an owner or another attribute is not what you may expect.
    ATTRIBUTES_DIFFER = "ARC9016I",
        "Set the attribute yourself, or repeat the command as root.";
    /// A copy could not be read, so its second copy has been used.
    READ_FROM_ALTERNATE = "ARC9017I",
        "Replace the damaged tape with TAPEREPL.";
    /// This much would move. Nothing has moved.
    WOULD_MOVE = "ARC9018I",
        "Add EXECUTE to move it.";
    /// A key file is new or has changed.
    KEEP_THE_KEY = "ARC9019I",
        "Copy the key file to a safe place away from the site. Without it the data are lost.";
    /// Data that a program wrote could not get its name back, and lies under the name given.
    CONFLICT_FILE = "ARC9020I",
        "Compare the two files, and keep the right one.";
    /// A volume, the tape library or a directory cloud lacks its label, so arcd leaves it alone.
    OFFLINE = "ARC9021I",
        "Mount its file system, or correct its path in `arcd.toml`.";
    /// The site is a copy of another, or its records are older than its media. arcd deletes nothing
    /// there.
    IN_DOUBT = "ARC9022E",
        "Give the command that the message names: `arcd claim`, `arcd fork` or `AUDIT ALL FIX`.";
    /// A backup has not entered a mount, or has not followed a link.
    NOT_COVERED = "ARC9023I",
        "Make the place a volume, or exclude it.";
    /// Dumps leave the site, but some migrated data lie only inside it.
    NOT_OFF_SITE = "ARC9024I",
        "Move those data to a cloud, or dump the level 1 volumes too.";
    /// QUERY TAPELIBRARY shows the scratch tapes and the counts of mounts.
    TAPE_LIBRARY = "ARC9030I";
    /// QUERY TAPELIBRARY shows what a drive holds.
    DRIVE = "ARC9031I";
    /// The clock, the policy or the files look wrong, so arcd deletes nothing for its age.
    EXPIRY_HELD = "ARC9040E",
        "Check with `arcd forecast` what would be deleted, and then give `RELEASE EXPIRY`.";
    /// A change to a data set has had a further effect, such as an old generation rolling off.
    CATALOG_NOTE = "ARC9041I";
    /// `sms.toml` or an ACS routine is wrong, or has a rule that matches nothing.
    POLICY_FAULT = "ARC9042I",
        "Correct the file, and give SETSMS.";
    /// A remote client has been refused.
    CLIENT_REFUSED = "ARC9050I",
        "If it is yours, give it a token with `arcd token`.";
    /// A mount has been made, or could not be made.
    MOUNT = "ARC9051I",
        "If it failed, remove the cause and restart the daemon.";
    /// A program has got an I/O error from a mount, for the reason given.
    MOUNT_CALL_FAILED = "ARC9052I",
        "Remove the cause, and open the file again.";
    /// Some programs had files or working directories on a volume before its mount was laid over it.
    /// They see markers, and share no locks with other programs.
    PROGRAMS_BENEATH = "ARC9054I",
        "Restart those programs, and start arcd before them from now on.";
    /// A program has reached a limit of `[recalls]`, and gets an error for each migrated file that it opens.
    RECALL_LIMIT = "ARC9055I",
        "See REPORT RECALLS. Stop the program, raise the limit, or recall its files with HRECALL.";
/// The daemon listens on this address.
    LISTENING = "ARC9053I";
    /// A dump, an aggregate or a version of a copy pool is complete.
    IMAGE_MADE = "ARC9060I";
    /// A dump or an aggregate lacks some files, or a recovered file may be out of date.
    IMAGE_LACKS = "ARC9061I",
        "Recover the missing files from their backups.";
    /// A dump or another image has been deleted.
    IMAGE_DELETED = "ARC9062I";
    /// A recovery uses this dump or version.
    IMAGE_READ = "ARC9063I";
    /// A version of a copy pool is or is not of one moment, or lacks a file that exists now.
    CONSISTENCY = "ARC9064I",
        "If it is not consistent, stop the writers with a QUIESCE exit and make another.";
    /// An aggregate has these instructions or facts.
    AGGREGATE_NOTE = "ARC9065I",
        "Carry out any instructions.";
    /// A metric has passed the limit of a rule, and the rule's program is being run.
    RULE_RUNS = "ARC9070I";
    /// This is the result of one health check.
    HEALTH = "ARC9071I",
        "For a warning or an error, follow the advice in the line.";
    /// A report or listing leaves something out, or counts copies that may be unreadable.
    REPORT_GAP = "ARC9072I",
        "Bring the volume online or make the directory readable, and repeat it.";
    /// The command has found nothing, but a related command would.
    TRY_INSTEAD = "ARC9073I",
        "Give the command that the message names.";
    /// A long listing follows, with these totals.
    LISTING_SUMMARY = "ARC9074I",
        "Name a smaller tree, or add SUMMARY for the totals alone.";
    /// A host has left the plex, or this host cannot reach PostgreSQL.
    PLEX_TROUBLE = "ARC9080E",
        "Restart the lost host, or restore the connection. A host joins again by itself.";
    /// A stored request has ended on this host.
    REQUEST_ENDED = "ARC9081I";
    /// A backup has made this snapshot.
    SNAPSHOT_MADE = "ARC9090I";
    /// A recovery, a listing or a comparison uses this snapshot.
    SNAPSHOT_READ = "ARC9091I";
    /// A snapshot lacks some files, because its backup failed for them or their versions were deleted.
    SNAPSHOT_PARTIAL = "ARC9092I", "Take those files from another snapshot, or back the tree up again.";
    /// These snapshots have been removed, or would be.
    SNAPSHOTS_EXPIRED = "ARC9093I", "If nothing was removed and you agree, add EXECUTE.";
    /// A change to the snapshots is in the control data sets, but is not on the media yet.
    SNAPSHOT_UNWRITTEN = "ARC9094I", "Remove the cause. The next backup of the tree writes the change.";
    /// MIRROR has left a file that the snapshot lacks, for the reason given.
    MIRROR_LEAVES = "ARC9095I", "Remove the file yourself if you do not want it.";
    /// This many files would change, or have been removed.
    CHANGES = "ARC9096I";
    /// A backup has found that some stored data are damaged, and has stored them anew.
    HEALED = "ARC9098I", "Check the disk, and give AUDIT ALL MEDIACONTROLS FIX.";
    /// A replica has caught up, or lags by so much.
REPLICA = "ARC9100I";
/// Some copies have not reached a replica. The message says why.
REPLICA_LAGS = "ARC9101I", "Remove the cause. arcd tries again by itself, and REPLICATE does so at once.";
/// A container was damaged or missing on one medium, and has been written anew from its other copies.
MENDED = "ARC9102I", "Check that medium, since more of it may fail.";
/// The scrub has read so much.
SCRUBBED = "ARC9103I";
/// The request waits for a provider to restore data from an archive class.
THAWING = "ARC9104I";
/// The program or web hook of `[notify]` could not be told of a run.
    NOT_NOTIFIED = "ARC9097I", "Correct `[notify]` in `arcd.toml`, and restart the daemon.";
}
