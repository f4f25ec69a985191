//! The messages of requests, hosts and clouds: `ARC1nnn` and `ARC6nnn`.

use super::MessageId;

catalogue! {
    /// The function has succeeded for this name.
    ENDED = "ARC1000I";
    /// The function has failed for this name. RC is the last two digits of the next message's id.
    FAILED = "ARC1001I",
        "Read the next message, which gives the cause and the cure.";
    /// This host's member names another plex than the running hosts do.
    WRONG_PLEX_NAME = "ARC1006E",
        "Give every host the same SETSYS PLEXNAME.";
    /// A NOWAIT request has been stored, and will run even after a restart.
    QUEUED = "ARC1007I",
        "Follow it with `QUERY REQUEST` or in the log.";
    /// This request has been cancelled. What it had finished stays done.
    CANCELLED = "ARC1008I";
    /// This host now does the automatic work that is about no single volume.
    ROLE_TAKEN = "ARC1522I";
    /// This host has handed that automatic work back to the primary host.
    ROLE_GIVEN_BACK = "ARC1523I";
    /// QUERY shows the common recall queue, or whether this host puts requests on it.
    COMMON_QUEUE = "ARC1540I";
    /// QUERY ACTIVE shows whether this host takes requests from the common recall queue.
    COMMON_QUEUE_SELECTION = "ARC1541I";
    /// This request is on the common recall queue.
    COMMON_QUEUE_REQUEST = "ARC1543I";
    /// QUERY NETWORK shows whether an endpoint of a cloud answers.
    ENDPOINT = "ARC1591I";
    /// A cloud has not answered, or has refused a request.
    CLOUD_FAILED = "ARC1592I",
        "Follow the advice in the message, and then check with `QUERY NETWORK`.";
    /// A cloud's description or credentials could not be read again, or the cloud does not answer.
    CLOUD_NOT_REFRESHED = "ARC1593I",
        "Correct its entry in `arcd.toml`, and repeat the command.";
    /// There is no such command.
    UNKNOWN_COMMAND = "ARC1601I",
        "`hsend HELP` lists the commands.";
    /// You may not issue this command, or your token or certificate was refused.
    NOT_AUTHORIZED = "ARC1604I",
        "Use the command's H form for your own files, or ask an administrator for AUTH or for a \
         token.";
    /// The command is wrong, and nothing has been done.
    NOT_UNDERSTOOD = "ARC1605I",
        "Correct it. `hsend HELP command` lists its operands.";
    /// FRBACKUP would copy this volume to this target.
    POOL_TARGET = "ARC1809I";
    /// QUERY ACTIVE shows whether the functions of copy pools are held or running.
    COPY_POOL_STATE = "ARC1826I";
    /// At least ODMNOTIFICATIONLIMIT volumes are above their thresholds.
    MANY_VOLUMES_FULL = "ARC1901E",
        "Add space, or let more files migrate.";
    /// QUERY ACTIVE shows whether the functions of aggregates are held or running.
    AGGREGATE_STATE = "ARC6018I";
}
