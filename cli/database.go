package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

// connectTimeout keeps a command from hanging on a server that does not answer.
const connectTimeout = 15 * time.Second

// access says what a command may do to its database in order to open it.
type access int

const (
	mustExist access = iota
	mayUpgrade
	mayCreate
)

// keepsFormat reports whether a database of an older release is left as it is. The
// stand-alone command would otherwise lock out the program that owns the database.
func (p *program) keepsFormat(how access) bool { return how == mustExist && len(p.Workflows) == 0 }

func (p *program) address() address {
	if p.dbGiven || p.db != "" {
		return address(p.db) // If empty, it is an unset variable in a script: not the default.
	}
	return address(cmp.Or(os.Getenv("DURABLE_DB"), p.DB))
}

// withEngine calls fn with an engine on the database, which must exist.
func (p *program) withEngine(ctx context.Context, fn func(*durable.Engine) error) error {
	return p.open(ctx, mustExist, nil, fn)
}

func (p *program) open(ctx context.Context, how access, extra durable.Option, fn func(*durable.Engine) error) (err error) {
	s, err := p.openStore(ctx, how)
	if err != nil {
		return err
	}
	e, err := durable.New(s, durable.Logger(p.logger(false)), extra, durable.Options(p.Options...))
	if err != nil {
		return errors.Join(err, s.Close())
	}
	defer func() {
		// The command's work is on disk by now, so its outcome stands.
		if err := e.Close(); err != nil {
			p.notef("Warning: %s", message(err))
		}
	}()
	return fn(e)
}

func (p *program) openStore(ctx context.Context, how access) (store.Store, error) {
	a := p.address()
	switch {
	case a.isPostgres():
		return p.openPostgres(ctx, a, how)
	case p.schema != "":
		return nil, usagef("--schema is for PostgreSQL, which %s is not", a)
	case a.scheme() != "" && p.Open != nil:
		return p.openOther(ctx, a)
	case objectStores[a.scheme()] != "":
		return nil, needsOwnProgram(a.scheme())
	default:
		return p.openSQLite(a, how)
	}
}

// objectStores has the package that opens each kind of URL of store/blob.
var objectStores = map[string]string{"s3": "s3store", "gs": "gcsstore", "file": "blob"}

func needsOwnProgram(scheme string) error {
	advice := ""
	if scheme == "file" {
		advice = "\nFor a SQLite file, give its path."
	}
	return usagef(`this program does not open %s:// URLs. Your own can, with these same commands, if its cli.App has:
  Open: func(ctx context.Context, url string) (store.Store, error) { return %s.Open(ctx, url) }
That package is in the module %s/store/blob.%s`, scheme, objectStores[scheme], modulePath, advice)
}

func (p *program) openOther(ctx context.Context, a address) (store.Store, error) {
	if cutPassword.MatchString(string(a)) {
		return nil, ambiguous("database's URL")
	}
	// There is no timeout, since a store may keep the context for its credentials.
	s, err := p.Open(ctx, string(a))
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, ctx.Err()
	case err != nil:
		return nil, exitf(codeOf(ctx, err), "cannot open %s: %s", a, a.mask(message(err)))
	case s == nil:
		return nil, fmt.Errorf("cannot open %s: the program's App.Open returned no store", a)
	}
	_, dispatches := s.(store.Dispatcher)
	p.noWorkers = !dispatches
	return s, nil
}

func (p *program) openPostgres(ctx context.Context, a address, how access) (*postgres.Store, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	opts := []postgres.Option{postgres.Schema(p.schema)}
	if how != mayCreate {
		opts = append(opts, postgres.MustExist())
	}
	if p.keepsFormat(how) {
		opts = append(opts, postgres.KeepFormat())
	}
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	s, err := postgres.Open(ctx, string(a), opts...)
	const noSuchDatabase = "3D000"
	var refusal interface{ SQLState() string }
	if errors.As(err, &refusal) && refusal.SQLState() == noSuchDatabase {
		return nil, exit{exitNotFound, err}
	}
	return s, err
}

func (p *program) openSQLite(a address, how access) (*sqlite.Store, error) {
	if err := a.check(); err != nil {
		return nil, err
	}
	path := string(a)
	if how == mayCreate {
		return sqlite.Open(path)
	}
	opts := []sqlite.Option{sqlite.MustExist()}
	if p.keepsFormat(how) {
		opts = append(opts, sqlite.KeepFormat())
	}
	s, err := sqlite.Open(path, opts...)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, exitf(exitNotFound, "there is no database at %q; name one with --db or DURABLE_DB%s", path, didYouMean(databasesBeside(path)))
	}
	return s, err
}

// databasesBeside returns the files in a path's folder that may be what was meant.
func databasesBeside(path string) []string {
	folder, name := filepath.Split(path)
	entries, _ := os.ReadDir(cmp.Or(folder, ".")) // No folder, no suggestions.
	var names []string
	for _, entry := range entries {
		if !entry.IsDir() && slices.Contains([]string{".db", ".sqlite", ".sqlite3"}, filepath.Ext(entry.Name())) {
			names = append(names, entry.Name())
		}
	}
	if near := nearest(name, names); len(near) > 0 {
		names = near
	}
	for i := range names {
		names[i] = folder + names[i]
	}
	return names
}
