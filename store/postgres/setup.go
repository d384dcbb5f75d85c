package postgres

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/durable/durable/store/internal/sqlstore"
)

func newDialect(schema string) *sqlstore.Dialect {
	qualifier := pgx.Identifier{schema}.Sanitize() + "."
	return &sqlstore.Dialect{
		Qualifier: qualifier,
		Argument:  "$",
		Macros: map[string]string{
			"text":   `TEXT COLLATE "C"`,
			"raw":    "BYTEA",
			"blob":   "BYTEA",
			"serial": "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
			"rising": "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY",
			"lock":   "FOR UPDATE",
			"skip":   "FOR UPDATE SKIP LOCKED",
			"alive":  `(SELECT count(*) FROM ` + qualifier + `durable_owners o WHERE o.id = r.owner AND NOT ` + lapsed + `)`,
		},
	}
}

// ownTables are the tables of format 1 that SQLite does not need.
var ownTables = []string{
	`CREATE TABLE @owners (id BIGINT PRIMARY KEY, lease INTERVAL NOT NULL, renewed TIMESTAMPTZ NOT NULL)`,
	`CREATE TABLE @receipts (slot BIGINT PRIMARY KEY, token BIGINT NOT NULL, written TIMESTAMPTZ NOT NULL)`,
	// The front of the queue leaves dead index entries, which every Take would
	// step over until a fifth of all runs had changed.
	`ALTER TABLE @runs SET (autovacuum_vacuum_scale_factor = 0.01, autovacuum_vacuum_threshold = 2000)`,
}

// setUp finds the schema, and creates or migrates the tables.
func (db *database) setUp(ctx context.Context) error {
	conn, err := db.own.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	var current, encoding string
	var writable bool
	err = conn.QueryRow(ctx, `SELECT coalesce(current_schema(), ''), current_setting('server_encoding'),
  current_setting('transaction_read_only') = 'off'`).Scan(&current, &encoding, &writable)
	db.primary.found.Store(writable)
	if db.schema == "" {
		db.schema = current
	}
	switch {
	case err != nil:
		return err
	case db.schema == "":
		return errors.New("the search path has no schema; name one with postgres.Schema")
	case encoding != "UTF8" && encoding != "SQL_ASCII":
		return fmt.Errorf("the encoding %s cannot hold all text; use a database with ENCODING 'UTF8'", encoding)
	}
	db.dialect = newDialect(db.schema)
	db.channel = fmt.Sprintf("durable_%x", uint64(db.lockID("")))

	const pause = 200 * time.Millisecond
	for start := time.Now(); ; {
		err := db.migrate(&tx{db: db, ctx: ctx, conn: conn.Conn(), eager: true})
		var refusal *pgconn.PgError
		deadlock := errors.As(err, &refusal) && refusal.Code == "40P01"
		if !deadlock && !errors.Is(err, sqlstore.ErrInUse) || time.Since(start) >= sqlstore.UpgradeWait {
			return err
		}
		select {
		case <-ctx.Done():
			return err
		case <-time.After(pause):
		}
	}
}

// migrate creates the tables or upgrades them, in one transaction.
func (db *database) migrate(t *tx) error {
	defer t.rollBack()
	version, err := db.readFormat(t)
	switch {
	case err != nil || version == sqlstore.Format:
		return err
	case version == 0 && db.mustExist:
		return fmt.Errorf("the schema %q has no durable_* tables; check the address and the schema", db.schema)
	case version > 0 && db.keepFormat:
		db.old = true
		return nil
	}
	t.Exec(`BEGIN ISOLATION LEVEL READ COMMITTED`)
	t.Exec(`SET LOCAL idle_in_transaction_session_timeout = '10s'`)
	t.Exec(`SELECT pg_advisory_xact_lock($1)`, sqlstore.Int(db.lockID("")))
	if version, err = db.readFormat(t); err != nil || version == sqlstore.Format {
		return err
	}
	// Even with IF NOT EXISTS, creating a schema takes a right that few roles have.
	var exists bool
	t.Query(`SELECT 1 FROM pg_namespace WHERE nspname = $1`, func(sqlstore.Row) { exists = true }, sqlstore.Text(db.schema))
	if !exists {
		t.queue(`CREATE SCHEMA `+pgx.Identifier{db.schema}.Sanitize(), nil, nil)
	}
	if err := sqlstore.Migrate(t, version, func(int64) (bool, error) { return true, nil }); err != nil {
		return err
	}
	if version == 0 {
		for _, statement := range ownTables {
			t.Exec(statement)
		}
	}
	t.Exec(`COMMIT`)
	return t.Flush()
}

func (db *database) readFormat(t *tx) (int64, error) {
	var found bool
	t.Query(`SELECT 1 FROM pg_tables WHERE schemaname = $1 AND tablename = 'durable_format'`,
		func(sqlstore.Row) { found = true }, sqlstore.Text(db.schema))
	if err := t.Flush(); err != nil || !found {
		return 0, err
	}
	return sqlstore.ReadFormat(t)
}

// lockID returns the key of an advisory lock that belongs to the schema.
func (db *database) lockID(name string) int64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte("durable\x00" + db.schema + "\x00" + name))
	return int64(h.Sum64())
}
