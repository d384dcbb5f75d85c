package sqlstore

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"
)

// UpgradeWait is how long opening a database waits for older programs to let go of their runs.
const UpgradeWait = 10 * time.Second

// ErrInUse means that the tables cannot be upgraded yet.
var ErrInUse = errors.New("its tables must be upgraded, and a program built with an older release is executing runs in them; " +
	"stop that program, which leaves its runs resumable, and start this one again")

var errOldFormat = errors.New("durable: the database has the format of an older release, so it is open for reading only; " +
	"use that release's command, or stop its programs for good and run: durable upgrade")

// Migrate brings the tables from the given format, zero for none, to [Format]. The
// caller keeps other migrations out, and rolls back after an error. alive reports
// whether an owner that the tables do not know to be dead still lives.
func Migrate(tx Tx, from int64, alive func(owner int64) (bool, error)) error {
	// The first look spares a busy database the locks, and the second is made under them.
	if err := requireUnused(tx, from, alive); err != nil {
		return err
	}
	for _, statements := range migrations[from:] {
		for _, statement := range statements {
			tx.Exec(statement)
		}
	}
	if err := requireUnused(tx, from, alive); err != nil {
		return err
	}
	if from == 1 {
		if err := fillNeeds(tx); err != nil {
			return err
		}
	}
	tx.Exec(`UPDATE @format SET version = $1`, Int(Format))
	return tx.Flush()
}

func requireUnused(tx Tx, format int64, alive func(owner int64) (bool, error)) error {
	if format == 0 {
		return nil
	}
	owners, err := Owners(tx)
	for owner, lives := range owners {
		if lives && err == nil {
			lives, err = alive(owner)
		}
		if lives && err == nil {
			return ErrInUse
		}
	}
	return err
}

// fillNeeds gives the steps of format 1 their column needs. That format has the ID
// only in the engine's detail, in base64.
func fillNeeds(tx Tx) error {
	const page = 1000
	type need struct {
		run, seq int64
		detail   string
	}
	for last := (need{}); ; {
		var found []need
		tx.Query(`SELECT run, seq, detail FROM @steps WHERE (run, seq) > ($1, $2) AND detail LIKE $3 AND (status <> 'completed' OR path LIKE $4)
ORDER BY run, seq LIMIT $5`, func(r Row) { found = append(found, need{r.Int(0), r.Int(1), stringAt(r, 2)}) },
			Int(last.run), Int(last.seq), Text(`%"run":%`), Text(`%$start.%`), Int(page))
		if err := tx.Flush(); err != nil {
			return fmt.Errorf("upgrading its steps: %w", err)
		}
		for _, last = range found {
			var detail struct {
				Run []byte `json:"run"`
			}
			// A damaged detail blocks its own run, and must not keep the rest from opening.
			if json.Unmarshal([]byte(last.detail), &detail) == nil {
				tx.Exec(`UPDATE @steps SET needs = $3 WHERE run = $1 AND seq = $2`, Int(last.run), Int(last.seq), needsValue(string(detail.Run)))
			}
		}
		if len(found) < page {
			return nil
		}
	}
}

// forFormat returns a query as the store's tables need it.
func (s *Store) forFormat(query string) string {
	if s.config.ReadOnly {
		return strings.ReplaceAll(query, "phase", "stage")
	}
	return query
}
