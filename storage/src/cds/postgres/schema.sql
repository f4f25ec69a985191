-- One row. Whoever locks it has the turn to change records.
CREATE TABLE head (format integer NOT NULL, commits bigint NOT NULL, is_whole boolean NOT NULL);

-- A key is the number of its table and then as on sled. An index takes only so much of it: `key` is
-- its first 2000 bytes, and `rest` what follows.
CREATE TABLE records (
    key bytea NOT NULL,
    rest bytea NOT NULL,
    value bytea NOT NULL
);
CREATE UNIQUE INDEX ON records (key, (CASE rest WHEN '' THEN rest ELSE sha256(rest) END));

-- The last commit that changed a record whose key begins with these two bytes.
CREATE TABLE kinds (kind bytea PRIMARY KEY, changed bigint NOT NULL);

-- A row for each run of a daemon. Its state is 'up', 'lost' or 'stopped'.
CREATE TABLE hosts (
    run bytea PRIMARY KEY,
    host text NOT NULL,
    state text NOT NULL,
    expires timestamptz NOT NULL,
    news text NOT NULL
);
CREATE UNIQUE INDEX ON hosts (host) WHERE state = 'up';

CREATE TABLE locks (key bytea PRIMARY KEY, run bytea NOT NULL);
