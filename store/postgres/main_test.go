package postgres_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/durable/durable/internal/testkit/pgtest"
	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store/postgres"
)

var (
	// No test cuts the power, so only the benchmarks wait for the disk.
	server      = pgtest.Shared{Settings: []string{"fsync=off"}}
	benchServer pgtest.Shared
)

// leaseEnv gives a child process its lease.
const leaseEnv = "DURABLE_TEST_LEASE"

func TestMain(m *testing.M) {
	sqltest.ServeIfChild(func(address string) (sqltest.Store, error) {
		lease, err := time.ParseDuration(os.Getenv(leaseEnv))
		if err != nil {
			lease = time.Second
		}
		return postgres.Open(context.Background(), address, postgres.Lease(lease))
	})
	code := m.Run()
	if err := errors.Join(server.Close(), benchServer.Close(), goleak.Find()); err != nil {
		fmt.Fprintln(os.Stderr, err)
		code = 1
	}
	os.Exit(code)
}

// patient is a lease that a loaded machine does not let lapse.
var patient = postgres.Lease(time.Minute)

// fresh returns the address of an empty schema, which is quicker to make than a
// database.
func fresh(t testing.TB) string {
	shared := &server
	if _, ok := t.(*testing.B); ok {
		shared = &benchServer
	}
	address, schema := shared.Get(t).URL(), "test_"+strings.ToLower(rand.Text())
	admin(t, address, "CREATE SCHEMA "+schema)
	t.Cleanup(func() { admin(t, address, "DROP SCHEMA "+schema+" CASCADE") })
	return with(t, address, "search_path", schema)
}

func with(t testing.TB, address, key, value string) string {
	u, err := url.Parse(address)
	require.NoError(t, err)
	query := u.Query()
	query.Set(key, value)
	u.RawQuery = query.Encode()
	return u.String()
}

func admin(t testing.TB, address, statement string) {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, address)
	require.NoError(t, err)
	_, err = conn.Exec(ctx, statement)
	require.NoError(t, errors.Join(err, conn.Close(ctx)))
}

func open(t testing.TB, address string, opts ...postgres.Option) *postgres.Store {
	t.Helper()
	s, err := postgres.Open(t.Context(), address, append([]postgres.Option{patient}, opts...)...)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, s.Close()) })
	return s
}
