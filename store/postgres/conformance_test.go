package postgres_test

import (
	"context"
	"crypto/rand"
	"testing"

	"github.com/durable/durable/internal/testkit/sqltest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/storetest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	address := server.Get(t).NewDatabase(t)
	storetest.Run(t, func(t *testing.T) storetest.Opener {
		t.Parallel()
		schema := postgres.Schema(rand.Text())
		return func() (store.Store, error) { return postgres.Open(context.Background(), address, schema, patient) }
	})
}

func TestShared(t *testing.T) {
	t.Parallel()
	sqltest.Run(t, fresh, func(address string) (sqltest.Store, error) {
		return postgres.Open(context.Background(), address, patient)
	})
}
