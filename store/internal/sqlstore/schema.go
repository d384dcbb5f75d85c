package sqlstore

import (
	"crypto/sha256"
	"errors"
	"fmt"
)

// Format is the version of the tables that this package reads and writes.
const Format = int64(len(migrations))

// migrations[n] turns format n into format n+1. A released one never changes.
var migrations = [...][]string{{
	`CREATE TABLE @format (version BIGINT NOT NULL)`,
	`INSERT INTO @format VALUES (0)`,

	`CREATE TABLE @runs (
  num {serial},
  id {raw} NOT NULL UNIQUE,
  epoch BIGINT NOT NULL,
  owner BIGINT,
  status {text} NOT NULL,
  stage BIGINT NOT NULL,
  lane BIGINT NOT NULL,
  wakes BIGINT NOT NULL,
  awaited BIGINT NOT NULL,
  last_large BIGINT NOT NULL,
  created BIGINT NOT NULL,
  due BIGINT,
  finished BIGINT,
  crashes BIGINT NOT NULL,
  priority BIGINT NOT NULL,
  workflow {text} NOT NULL,
  queue {text} NOT NULL,
  queue_key {raw} NOT NULL,
  parent {raw} NOT NULL,
  long_id {raw},
  fingerprint {blob} NOT NULL,
  cancel {text} NOT NULL,
  input {text},
  output {text},
  error {text} NOT NULL,
  detail {text} NOT NULL)`,
	`CREATE INDEX durable_runs_listed ON @runs (status, workflow, queue, created, num)`,
	`CREATE INDEX durable_runs_owned ON @runs (owner, queue) WHERE owner IS NOT NULL`,
	`CREATE INDEX durable_runs_asleep ON @runs (workflow, due) WHERE stage = 1`,
	`CREATE INDEX durable_runs_ready ON @runs (workflow, queue, lane, priority DESC, created, num) WHERE stage = 2`,
	`CREATE INDEX durable_runs_children ON @runs (substr(parent, 1, 200), created, num) WHERE parent <> ''`,
	`CREATE INDEX durable_runs_skewed ON @runs (finished) WHERE finished < created`,

	`CREATE TABLE @steps (
  run BIGINT NOT NULL,
  seq BIGINT NOT NULL,
  status {text},
  size BIGINT,
  started BIGINT,
  duration BIGINT,
  fingerprint {blob},
  path {text},
  output {text},
  detail {text},
  PRIMARY KEY (run, seq)) {clustered}`,
	`CREATE INDEX durable_steps_open ON @steps (run, status, seq) WHERE status <> 'completed'`,
	`CREATE INDEX durable_steps_asking ON @steps (run) WHERE status = 'asking'`,

	`CREATE TABLE @large (run BIGINT NOT NULL, seq BIGINT NOT NULL, value {text} NOT NULL, PRIMARY KEY (run, seq))`,

	`CREATE TABLE @signals (id {rising}, run_id {raw} NOT NULL, name {raw} NOT NULL, sent BIGINT, payload {raw} NOT NULL)`,
	`CREATE INDEX durable_signals_mailbox ON @signals (run_id, name, id)`,
	`CREATE TABLE @signal_keys (run_id {raw} NOT NULL, name {raw} NOT NULL, dedup {raw} NOT NULL, sent BIGINT,
  PRIMARY KEY (run_id, name, dedup)) {clustered}`,

	`CREATE TABLE @awaits (run BIGINT NOT NULL, awaited BIGINT NOT NULL, PRIMARY KEY (run, awaited)) {clustered}`,
	`CREATE INDEX durable_awaits_awaited ON @awaits (awaited)`,

	`CREATE TABLE @queues (name {text} NOT NULL PRIMARY KEY, concurrency BIGINT NOT NULL DEFAULT 0,
  per_key BIGINT NOT NULL DEFAULT 0, rate BIGINT NOT NULL DEFAULT 0, period BIGINT NOT NULL DEFAULT 0,
  paused BIGINT NOT NULL DEFAULT 0) {clustered}`,
	`CREATE TABLE @starts (queue {text} NOT NULL, seq BIGINT NOT NULL, started BIGINT NOT NULL, PRIMARY KEY (queue, seq)) {clustered}`,
	`CREATE TABLE @schedules (name {text} NOT NULL PRIMARY KEY, version BIGINT NOT NULL, detail {text} NOT NULL) {clustered}`,
}, {
	// A program of format 1 that still has the database open would misread the new
	// records. Without this column, it can neither create a run nor take one.
	`ALTER TABLE @runs RENAME COLUMN stage TO phase`,
	`ALTER TABLE @runs ADD COLUMN lazy BIGINT NOT NULL DEFAULT 0`,
	`ALTER TABLE @steps ADD COLUMN needs {raw}`,
	`CREATE INDEX durable_steps_needs ON @steps (needs) WHERE needs IS NOT NULL`,

	`ALTER TABLE @queues ADD COLUMN in_order BIGINT NOT NULL DEFAULT 0`,
	`ALTER TABLE @queues ADD COLUMN throttled_from BIGINT`,
	`ALTER TABLE @queues ADD COLUMN throttled_until BIGINT`,
	`ALTER TABLE @queues ADD COLUMN spent BIGINT NOT NULL DEFAULT 0`,
	`ALTER TABLE @starts ADD COLUMN cost BIGINT NOT NULL DEFAULT 1`,
	`UPDATE @queues SET spent = (SELECT count(*) FROM @starts WHERE queue = name)`,
	`CREATE INDEX durable_runs_in_order ON @runs (queue, substr(queue_key, 1, 200), num) WHERE finished IS NULL AND queue <> ''`,
	`CREATE TABLE @shares (queue {text} NOT NULL, owner BIGINT NOT NULL, places BIGINT NOT NULL,
  wanted_places BIGINT NOT NULL, wanted_cost BIGINT NOT NULL, since BIGINT, seen BIGINT, PRIMARY KEY (queue, owner)) {clustered}`,

	`CREATE TABLE @cache (num {serial}, digest {blob} NOT NULL UNIQUE, task {text} NOT NULL, version {text} NOT NULL,
  stored BIGINT, expires BIGINT, size BIGINT NOT NULL, output {text} NOT NULL)`,
	`CREATE INDEX durable_cache_expiring ON @cache (expires) WHERE expires IS NOT NULL`,
}}

// ReadFormat returns the format of a database that has the table
// durable_format. One that is newer than [Format] is an error.
func ReadFormat(tx Tx) (int64, error) {
	var version int64
	tx.Query(`SELECT version FROM @format`, func(r Row) { version = r.Int(0) })
	switch err := tx.Flush(); {
	case err != nil:
		return 0, err
	case version > Format:
		return 0, fmt.Errorf("its tables have format %d, newer than the format %d that this program knows; "+
			"upgrade the module github.com/durable/durable", version, Format)
	case version < 1:
		return 0, errors.New("the table durable_format holds no version; the database is damaged")
	}
	return version, nil
}

// maxKey is the longest string that is indexed whole. PostgreSQL cannot index
// 4 KiB, and SQLite does it slowly.
const maxKey = 200

// key returns what stands for s in an index. It starts as s does, so that a
// search by prefix still works.
func key(s string) string {
	if len(s) <= maxKey {
		return s
	}
	return fmt.Sprintf("%s#%x", s[:maxKey], sha256.Sum256([]byte(s)))
}

// maxInline is the largest value that is kept in its run's or step's row. A
// larger one goes to durable_large, where it is neither read in passing nor
// rewritten with the row, and its column is NULL.
const maxInline = 1024

// The values of durable_large.seq that are not steps.
const (
	seqInput  = -1
	seqOutput = 0
)

func inline(value []byte) Value {
	if len(value) > maxInline {
		return Value{}
	}
	return jsonText(value)
}

// putLarge stores a value if inline leaves it out, and otherwise removes the
// large value that may have been there.
func putLarge(tx Tx, run, seq int64, value []byte, replaces bool) {
	if replaces {
		tx.Exec(`DELETE FROM @large WHERE run = $1 AND seq = $2`, Int(run), Int(seq))
	}
	if len(value) > maxInline {
		tx.Exec(`INSERT INTO @large (run, seq, value) VALUES ($1, $2, $3)`, Int(run), Int(seq), jsonText(value))
	}
}
