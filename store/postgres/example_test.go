package postgres_test

import (
	"context"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/require"

	"github.com/durable/durable"
	"github.com/durable/durable/store/postgres"
	"github.com/durable/durable/store/sqlite"
)

// The examples need a server, so TestExamples runs them and checks their output.

func check(err error) {
	if err != nil {
		panic(err)
	}
}

var greet = durable.NewWorkflow("greet", func(ctx context.Context, name string) (string, error) {
	return durable.Step(ctx, "compose", func(context.Context) (string, error) { return "hello, " + name, nil })
})

func ExampleOpen() {
	ctx := context.Background()
	s, err := postgres.Open(ctx, os.Getenv("DATABASE_URL"), postgres.Schema("jobs"))
	check(err)
	engine, err := durable.New(s)
	check(err)
	defer engine.Close()
	fmt.Println(greet.Run(ctx, engine, "Ada"))
}

func ExampleNew() {
	ctx := context.Background()
	pool, err := pgxpool.New(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer pool.Close()

	s, err := postgres.New(ctx, pool, postgres.Lease(30*time.Second))
	check(err)
	engine, err := durable.New(s)
	check(err)
	defer engine.Close()
	fmt.Println(greet.Run(ctx, engine, "Grace"))
}

func ExampleStore_CopyFrom() {
	ctx := context.Background()
	src, err := sqlite.Open(":memory:") // or sqlite.Open("jobs.db", sqlite.MustExist())
	check(err)
	engine, err := durable.New(src)
	check(err)
	defer engine.Close()
	_, err = greet.Start(ctx, engine, "Edsger")
	check(err)

	dst, err := postgres.Open(ctx, os.Getenv("DATABASE_URL"))
	check(err)
	defer dst.Close()
	copied, err := dst.CopyFrom(ctx, src)
	fmt.Println(copied.Runs, "run copied", err)
}

func TestExamples(t *testing.T) {
	t.Setenv("DATABASE_URL", server.Get(t).NewDatabase(t))
	output, err := os.Create(t.TempDir() + "/output")
	require.NoError(t, err)
	defer output.Close()
	defer func(stdout *os.File) { os.Stdout = stdout }(os.Stdout)
	os.Stdout = output

	ExampleOpen()
	ExampleNew()
	ExampleStore_CopyFrom()
	printed, err := os.ReadFile(output.Name())
	require.NoError(t, err)
	require.Equal(t, "hello, Ada <nil>\nhello, Grace <nil>\n1 run copied <nil>\n", string(printed))
}
