package pgtest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// Standby starts a server that follows s by streaming replication, until the test's
// clean-up. It skips the test if s is not this package's.
func (s *Server) Standby(t testing.TB) *Server {
	t.Helper()
	if s.cluster == nil {
		t.Skip("the server in " + Env + " cannot be given a standby")
	}
	c, err := newCluster(func(c *cluster) error {
		c.password = s.cluster.password
		return c.run("pg_basebackup", "-D", c.data(), "-d", s.URL(), "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest")
	})
	must(t, err)
	t.Cleanup(func() {
		if err := c.remove(); err != nil {
			t.Error(err)
		}
	})
	return &Server{url: c.url(), cluster: c}
}

// SwitchTo stops s once its standby has all that it wrote, promotes the standby, and
// starts s again, at its old address, to follow that.
func (s *Server) SwitchTo(t testing.TB, standby *Server) {
	t.Helper()
	old, next := s.cluster, standby.cluster
	must(t, old.run("pg_ctl", "stop", "-w", "-D", old.data(), "-m", "fast"))
	old.running = false
	must(t, next.run("pg_ctl", "promote", "-w", "-D", next.data()))

	config := filepath.Join(old.data(), "postgresql.auto.conf")
	settings, err := os.ReadFile(config)
	must(t, err)
	must(t, os.WriteFile(config, fmt.Appendf(settings, "primary_conninfo='%s'\n", standby.URL()), 0o600))
	signal := filepath.Join(old.data(), "standby.signal")
	must(t, os.WriteFile(signal, nil, 0o600))
	must(t, old.account.Give(signal))
	must(t, old.start())
}
