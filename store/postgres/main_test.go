package postgres_test

import (
	"context"
	"crypto/rand"
	"os"
	"testing"

	"github.com/durable/durable/internal/pgtest"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/storetest"
)

var server pgtest.Shared

func TestMain(m *testing.M) {
	code := m.Run()
	server.Close()
	os.Exit(code)
}

func TestConformance(t *testing.T) {
	url := server.Get(t).NewDatabase(t)
	storetest.Run(t, func(*testing.T) storetest.Opener {
		schema := postgres.Schema(rand.Text())
		return func() (store.Store, error) { return postgres.Open(context.Background(), url, schema) }
	})
}
