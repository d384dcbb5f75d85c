package postgres

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// primary is what a Store knows of the server that takes writes. One that has never
// found it may be meant to read a standby.
type primary struct{ found atomic.Bool }

// insist makes a pool's new connections pass over standbys once the primary has been
// found. A standby refuses writes, and its reads may lack a run's last checkpoints.
func (p *primary) insist(config *pgxpool.Config) {
	theirs := config.BeforeConnect
	config.BeforeConnect = func(ctx context.Context, c *pgx.ConnConfig) error {
		if p.found.Load() && c.ValidateConnect == nil {
			c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
		}
		if theirs == nil {
			return nil
		}
		return theirs(ctx, c)
	}
}

// wrote notes that a write has succeeded.
func (db *database) wrote() {
	if !db.primary.found.Load() && !db.primary.found.Swap(true) {
		db.own.Reset() // Its other connections may be to a standby.
	}
}

// misdirected deals with a server's refusal to write, and returns any other error as
// it is. The pools would keep their connections to that server for an hour.
func (db *database) misdirected(err error) error {
	if sqlState(err) != readOnlyTransaction {
		return err
	}
	db.own.Reset()
	db.side.Reset()
	db.pool.Reset()
	err = fmt.Errorf("the server is a standby, or is set to be read-only; give the primary's address, "+
		"or every host's with target_session_attrs=read-write: %w", err)
	if !db.primary.found.Load() {
		return err
	}
	db.link.fail()
	return cutError{err}
}
