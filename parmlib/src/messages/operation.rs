//! The messages of starting, stopping, queries and automatic work: `ARC0nnn`.

use super::MessageId;

catalogue! {
    /// The daemon has begun to start.
    STARTING = "ARC0001I";
    /// The daemon has finished its work and closed its database.
    STOPPED = "ARC0002I";
    /// The daemon is ready for commands.
    READY = "ARC0008I";
    /// The daemon has been asked to stop, and is finishing the files in hand.
    STOPPING = "ARC0016I";
    /// This setting is in force at the start. SETSYS MONITOR(STARTUP) asks for these lines.
    STARTUP_SETTING = "ARC0038I";
    /// The daemon has read its settings from this member.
    MEMBER_USED = "ARC0041I";
    /// `hsend` cannot reach a daemon, or the daemon went away.
    NO_DAEMON = "ARC0050A",
        "Check `--site` or `ARCD_SITE`, and start the daemon with `arcd run SITE`. Then repeat \
         the command.";
    /// The command has been carried out.
    COMMAND_DONE = "ARC0100I";
    /// The answer to a QUERY begins or ends here.
    QUERY_BOUNDS = "ARC0101I";
    /// One operand of SETSYS is refused, and keeps its old value. The other operands apply.
    SETTING_REFUSED = "ARC0103I",
        "Correct the operand. `hsend HELP SETSYS` lists them all.";
    /// A command in the start-up member is wrong. The rest of the member has been read.
    MEMBER_FAULT = "ARC0104I",
        "Correct the line, check it with `arcd check`, and restart the daemon.";
    /// A part of a function cannot be released while the whole function is held.
    STILL_HELD = "ARC0111I",
        "Release the whole function.";
    /// ADDVOL has given a volume its role, or has been refused for the reason given.
    VOLUME_ADDED = "ARC0120I",
        "If it was refused, correct the volume's entry in `arcd.toml` or the command.";
    /// LIST has found nothing.
    NOTHING_LISTED = "ARC0138I";
    /// A listing has ended.
    LIST_DONE = "ARC0140I";
    /// QUERY STARTUP shows how the daemon was started.
    STARTUP_FACTS = "ARC0143I";
    /// QUERY ACTIVE shows whether audits, listings and reports are held or running.
    AUDIT_STATE = "ARC0144I";
    /// QUERY STATISTICS shows today's deletions.
    DELETE_COUNTS = "ARC0145I";
    /// QUERY STATISTICS shows today's recycling of tapes.
    RECYCLE_COUNTS = "ARC0146I";
    /// QUERY SETSYS shows a setting for tapes.
    TAPE_SETTING = "ARC0147I";
    /// QUERY CONTROLDATASETS shows the sizes of the database and its journal.
    CDS_SIZES = "ARC0148I";
    /// QUERY SETSYS shows a general setting, or QUERY ACTIVE shows that SETSYS EMERGENCY holds
    /// everything.
    GENERAL_SETTING = "ARC0149I";
    /// QUERY SETSYS shows a setting for migration.
    MIGRATION_SETTING = "ARC0151I";
    /// QUERY SETSYS shows a setting for recall.
    RECALL_SETTING = "ARC0152I";
    /// QUERY shows a setting for backup.
    BACKUP_SETTING = "ARC0154I";
    /// The statistics of this day follow.
    STATISTICS_DAY = "ARC0155I";
    /// QUERY STATISTICS shows how often the daemon has started and stopped today.
    START_COUNTS = "ARC0156I";
    /// QUERY STATISTICS shows today's migrations.
    MIGRATION_COUNTS = "ARC0157I";
    /// QUERY STATISTICS shows today's recalls.
    RECALL_COUNTS = "ARC0158I";
    /// QUERY STATISTICS shows today's backups and recoveries.
    BACKUP_COUNTS = "ARC0159I";
    /// QUERY ACTIVE shows whether migration and recall are held or running.
    MIGRATION_STATE = "ARC0160I";
    /// This request is running.
    REQUEST_RUNNING = "ARC0162I";
    /// QUERY ACTIVE shows whether backup and recovery are held or running.
    BACKUP_STATE = "ARC0163I";
    /// No queued or running request fits the query.
    NO_REQUEST = "ARC0166I";
    /// This request is waiting for a task, or for its function to be released.
    REQUEST_WAITING = "ARC0167I";
    /// QUERY WAITING shows how many requests wait for each function.
    WAITING_COUNTS = "ARC0168I";
    /// SETMIG has been carried out.
    RESTRICTION_SET = "ARC0171I";
    /// QUERY RETAIN shows a rule that SETMIG has made.
    RESTRICTION = "ARC0176I";
    /// This user may issue these commands.
    AUTHORITY = "ARC0180I";
    /// FIXCDS has shown, changed or deleted a record.
    RECORD_FIXED = "ARC0197I";
    /// The data sets in this range of names go to this level 2 disk.
    KEY_RANGE = "ARC0224I";
    /// These volumes form a pool for recalls.
    POOL = "ARC0230I";
    /// QUERY AUTOPROGRESS shows how far an automatic function is.
    WINDOW_PROGRESS = "ARC0246I";
    /// QUERY IMAGE shows one host.
    HOST = "ARC0250I";
    /// DELVOL has taken away a volume's role.
    VOLUME_DELETED = "ARC0260I";
    /// QUERY BACKUP shows whether backup is on, and how many recoveries may run.
    RECOVERY_SETTING = "ARC0274I";
    /// QUERY ACTIVE shows whether backups to disk or to tape are held or running.
    DATA_SET_BACKUP_STATE = "ARC0276I";
    /// QUERY SETSYS shows a setting for compression.
    COMPRESSION_SETTING = "ARC0340I";
    /// This much of a volume is free, or the volume is offline.
    VOLUME_SPACE = "ARC0400I",
        "If it is offline, mount its file system.";
    /// QUERY ACTIVE shows whether expiry is held or running.
    EXPIRY_STATE = "ARC0415I";
    /// arcd will write no more to this tape.
    TAPE_FULL = "ARC0421I",
        "If a fault is given, check the tape with `AUDIT MEDIACONTROLS`, and then RECYCLE it.";
    /// The second copy of a tape could not be written. The original is sound.
    ALTERNATE_FAILED = "ARC0425I",
        "Make a new second copy with TAPECOPY.";
    /// No statistics are kept for the days or the volume that the report names.
    NO_STATISTICS = "ARC0430I";
    /// QUERY ACTIVE shows whether TAPECOPY and TAPEREPL are held or running.
    TAPE_COPY_STATE = "ARC0437I";
    /// A tape has been copied, marked or replaced.
    TAPE_COPIED = "ARC0439I";
    /// Under SETSYS REQUEST an automatic function asks whether it may start, or a task asks for a tape.
    QUESTION = "ARC0505D",
        "Give `REPLY n Y` to start the function, or mount the tape. `REPLY n N` skips either.";
    /// Secondary space management is starting.
    SECONDARY_STARTING = "ARC0517I";
    /// Secondary space management has ended.
    SECONDARY_ENDED = "ARC0518I";
    /// Primary space management is starting.
    PRIMARY_STARTING = "ARC0520I";
    /// Primary space management has done all its volumes.
    PRIMARY_ENDED = "ARC0521I";
    /// Space management is starting on this volume.
    VOLUME_MANAGEMENT_STARTING = "ARC0522I";
    /// Space management has ended on this volume.
    VOLUME_MANAGEMENT_ENDED = "ARC0523I";
    /// A program that `arcd.toml` names has failed or has timed out.
    EXIT_FAILED = "ARC0535I",
        "Run the program by hand as the daemon's user, and correct it or its `timeout_seconds`.";
    /// A volume is still above its threshold, and no other file on it may migrate.
    VOLUME_STAYS_FULL = "ARC0560E",
        "Ask EXPLAIN why the large files stay. Then shorten their idle days, or enlarge the \
         volume.";
    /// Automatic dump is starting.
    AUTO_DUMP_STARTING = "ARC0620I";
    /// Automatic dump has done all its volumes.
    AUTO_DUMP_ENDED = "ARC0621I";
    /// The dump of a volume is starting.
    DUMP_STARTING = "ARC0622I";
    /// The dump's class has these instructions for the operator.
    DUMP_INSTRUCTIONS = "ARC0637I",
        "Carry them out.";
    /// QUERY STATISTICS shows today's dumps.
    DUMP_COUNTS = "ARC0641I";
    /// QUERY ACTIVE shows whether dumps are held or running.
    DUMP_STATE = "ARC0642I";
    /// EXPIREBV has ended.
    VERSION_EXPIRY_ENDED = "ARC0681I";
    /// Automatic backup is starting.
    AUTO_BACKUP_STARTING = "ARC0720I";
    /// Automatic backup has done all its volumes.
    AUTO_BACKUP_ENDED = "ARC0721I";
    /// The backup of a volume is starting.
    VOLUME_BACKUP_STARTING = "ARC0722I";
    /// Work on a whole volume has acted on one file. RC and REASON are 0 if it succeeded.
    ACTION = "ARC0734I",
        "If RC is not 0, look for ARC1001I with the same name in the log.";
    /// The backup of the control data sets is starting.
    CDS_BACKUP_STARTING = "ARC0740I";
    /// The control data sets have been backed up.
    CDS_BACKUP_ENDED = "ARC0741I";
    /// The control data sets could not be backed up, so the journal keeps growing.
    CDS_BACKUP_FAILED = "ARC0744E",
        "Remove the cause, which is most often a full disk, and give `BACKVOL CDS`.";
    /// A file has been recovered from the backup that was made at this time.
    RECOVERED_FROM = "ARC0778I";
    /// An audit is starting.
    AUDIT_STARTING = "ARC0801I";
    /// An audit has ended, with this many findings.
    AUDIT_ENDED = "ARC0802I",
        "If it has found errors, repeat it with FIX.";
    /// RECYCLE is starting.
    RECYCLE_STARTING = "ARC0830I";
    /// RECYCLE has ended.
    RECYCLE_ENDED = "ARC0831I";
    /// A tape holds nothing that is needed, and has been emptied.
    TAPE_FREED = "ARC0832I";
    /// So little of this tape is still needed that RECYCLE would empty it.
    TAPE_ELIGIBLE = "ARC0834I";
    /// The disk of the control data sets is full, and arcd is using its reserve.
    CDS_DISK_FULL = "ARC0909E",
        "Free some space on the site's file system.";
    /// CANCEL has removed this many requests.
    CANCEL_ENDED = "ARC0931I",
        "If it found none, look for the request with `QUERY REQUEST`.";
}
