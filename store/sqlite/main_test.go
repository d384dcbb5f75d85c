package sqlite_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store/sqlite"
)

func TestMain(m *testing.M) {
	sqltest.ServeIfChild(opener)
	goleak.VerifyTestMain(m)
}

// opener does not wait for the disk, which a killed process cannot tell.
func opener(path string) (sqltest.Store, error) { return sqlite.Open(path, sqlite.SyncNormal()) }

func newPath(t testing.TB) string { return filepath.Join(t.TempDir(), "jobs.db") }

func open(t testing.TB, path string, opts ...sqlite.Option) *sqlite.Store {
	t.Helper()
	s, err := sqlite.Open(path, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}
