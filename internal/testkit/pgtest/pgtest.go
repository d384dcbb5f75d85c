// Package pgtest gives tests a real PostgreSQL server: a throwaway one on
// loopback, or the one that DURABLE_TEST_POSTGRES names.
package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

// Env is the variable that names a server to use instead of starting one. It
// holds a postgres:// URL whose user may create databases.
const Env = "DURABLE_TEST_POSTGRES"

// ErrUnavailable means that there is no server to use and none to start.
var ErrUnavailable = errors.New("no PostgreSQL: install it (Debian: apt-get install postgresql) or set " + Env)

// Server is a running server.
type Server struct {
	url *url.URL
	// cluster is nil for a server that someone else runs.
	cluster *cluster
}

// Launch returns a server that the caller must Close. It is for TestMain and
// for programs. settings, such as "fsync=off", go to a server that it starts.
func Launch(settings ...string) (*Server, error) {
	if given := os.Getenv(Env); given != "" {
		u, err := url.Parse(given)
		if err != nil || !strings.HasPrefix(u.Scheme, "postgres") {
			return nil, errors.New(Env + " is not a postgres:// URL")
		}
		return &Server{url: u}, nil
	}
	c, err := newCluster(func(c *cluster) error { return c.create(settings) })
	if err != nil {
		return nil, err
	}
	return &Server{url: c.url(), cluster: c}, nil
}

// Start returns a server that lasts until the test's clean-up. Without
// PostgreSQL it skips the test, or fails it if the variable CI is set.
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	s, err := Launch(settings...)
	must(t, err)
	t.Cleanup(func() {
		if err := s.Close(); err != nil {
			t.Error(err)
		}
	})
	return s
}

func must(t testing.TB, err error) {
	t.Helper()
	if (errors.Is(err, ErrUnavailable) || errors.Is(err, errNoPooler)) && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
}

// Shared is one server for all the tests of a package, started by the first that
// needs it. TestMain calls Close. The zero value is ready for use.
type Shared struct {
	// Settings are those of [Launch].
	Settings []string

	once   sync.Once
	server *Server
	err    error
}

// Get returns the server, and skips or fails the test as [Start] does.
func (s *Shared) Get(t testing.TB) *Server {
	t.Helper()
	server, err := s.Launch()
	must(t, err)
	return server
}

// Launch is Get for code that has no test.
func (s *Shared) Launch() (*Server, error) {
	s.once.Do(func() { s.server, s.err = Launch(s.Settings...) })
	return s.server, s.err
}

// Close stops the server, if one was started.
func (s *Shared) Close() error {
	if s.server == nil {
		return nil
	}
	return s.server.Close()
}

// URL returns the address of the server's default database.
func (s *Server) URL() string { return s.url.String() }

// NewDatabase returns the URL of an empty database that lasts until the test's
// clean-up.
func (s *Server) NewDatabase(t testing.TB) string {
	t.Helper()
	address, drop, err := s.CreateDatabase()
	must(t, err)
	t.Cleanup(func() {
		if err := drop(); err != nil {
			t.Error(err)
		}
	})
	return address
}

// CreateDatabase is NewDatabase for code that has no test.
func (s *Server) CreateDatabase() (address string, drop func() error, err error) {
	name := "durable_test_" + strings.ToLower(rand.Text())
	if err := s.exec("CREATE DATABASE " + name); err != nil {
		return "", nil, err
	}
	u := *s.url
	u.Path = "/" + name
	return u.String(), func() error {
		if s.cluster != nil {
			return nil // Dropping waits for a checkpoint, and Close removes it anyway.
		}
		return s.exec("DROP DATABASE " + name + " WITH (FORCE)")
	}, nil
}

func (s *Server) exec(sql string) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	conn, err := pgx.Connect(ctx, s.URL())
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, sql)
	return errors.Join(err, conn.Close(ctx))
}

// Restart stops the server as a crash would, and starts it at the same address.
// It skips the test if the server is not this package's to stop.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Stop(t)
	s.Resume(t)
}

// Stop is the first half of Restart.
func (s *Server) Stop(t testing.TB) {
	t.Helper()
	if s.cluster == nil {
		t.Skip("the server in " + Env + " cannot be restarted")
	}
	must(t, s.cluster.stop())
}

// Resume is the second half of Restart.
func (s *Server) Resume(t testing.TB) {
	t.Helper()
	must(t, s.cluster.start())
}

// Crash is Restart for code that has no test.
func (s *Server) Crash() error {
	if s.cluster == nil {
		return fmt.Errorf("the server in %s cannot be restarted: %w", Env, errors.ErrUnsupported)
	}
	if err := s.cluster.stop(); err != nil {
		return err
	}
	return s.cluster.start()
}

// Close stops a server that Launch started, and removes its files.
func (s *Server) Close() error {
	if s.cluster == nil {
		return nil
	}
	return s.cluster.remove()
}
