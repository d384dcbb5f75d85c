package sqlite_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log"
	"os"
	"path/filepath"

	"modernc.org/sqlite/vfs"

	"github.com/durable/durable"
	"github.com/durable/durable/store"
	"github.com/durable/durable/store/internal/memvfs"
	"github.com/durable/durable/store/sqlite"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func tempFolder() (path string, remove func()) {
	path, err := os.MkdirTemp("", "example")
	check(err)
	return path, func() { check(os.RemoveAll(path)) }
}

var greet = durable.NewWorkflow("greet", func(ctx context.Context, name string) (string, error) {
	return durable.Step(ctx, "compose", func(context.Context) (string, error) { return "hello, " + name, nil })
}, durable.ID("greet-{}"))

func Example() {
	folder, remove := tempFolder()
	defer remove()

	s, err := sqlite.Open(filepath.Join(folder, "jobs.db"), sqlite.SyncNormal())
	check(err)
	engine, err := durable.New(s)
	check(err)
	defer engine.Close()
	fmt.Println(greet.Run(context.Background(), engine, "Ada"))

	// Results are JSON that any SQLite tool can read.
	var output string
	check(s.DB().QueryRow(`SELECT output FROM durable_runs WHERE id = 'greet-Ada'`).Scan(&output))
	fmt.Println(output)
	// Output:
	// hello, Ada <nil>
	// "hello, Ada"
}

func ExampleMustExist() {
	_, err := sqlite.Open("mistyped.db", sqlite.MustExist())
	fmt.Println(errors.Is(err, fs.ErrNotExist))
	// Output: true
}

func ExampleVFS() {
	var files memvfs.FS // any vfs.VFS
	name, registration, err := vfs.Register(&files)
	check(err)
	defer registration.Close()

	s, err := sqlite.Open("jobs.db", sqlite.VFS(name))
	check(err)
	defer s.Close()
	fmt.Println(files.Access("jobs.db-wal", vfs.AccessExists))
	// Output: true <nil>
}

func ExampleStore_Backup() {
	ctx := context.Background()
	folder, remove := tempFolder()
	defer remove()
	s, err := sqlite.Open(":memory:")
	check(err)
	defer s.Close()

	backup := store.BackupRequest{Path: filepath.Join(folder, "copy.db")}
	fmt.Println(s.Backup(ctx, backup))
	fmt.Println("overwrites:", !errors.Is(s.Backup(ctx, backup), fs.ErrExist))

	copied, err := sqlite.Open(backup.Path, sqlite.MustExist())
	check(err)
	defer copied.Close()
	fmt.Println(copied.Check(ctx, store.CheckRequest{}))
	// Output:
	// <nil>
	// overwrites: false
	// [] <nil>
}
