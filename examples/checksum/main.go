// Checksum writes a manifest of a directory tree that "sha256sum -c" accepts, with
// one step for each file. Kill it at any moment and run it again: it hashes only
// what is left.
//
//	go run ./examples/checksum -crash-after 3000
//	go run ./examples/checksum
//	sha256sum -c --quiet checksum.sha256
package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"flag"
	"fmt"
	"go/build"
	"io"
	"log"
	"os"
	"os/signal"
	"path/filepath"
	"sync/atomic"

	"github.com/durable/durable"
)

var hash = durable.NewTask("hash", func(_ context.Context, f file) (string, error) {
	in, err := os.Open(f.Path)
	if err != nil {
		return "", err
	}
	defer in.Close()
	h := sha256.New()
	if _, err := io.Copy(h, in); err != nil {
		return "", err
	}
	return hex.EncodeToString(h.Sum(nil)), nil
}, durable.Retries(0))

// checksum returns the workflow for a tree. Its result is the number of files in the
// manifest. Listing the tree and writing the manifest are not steps, on purpose: both
// are safe to repeat, and a resume must see the tree as it is now.
func checksum(t tree) *durable.Workflow[struct{}, int] {
	return durable.NewWorkflow("checksum", func(ctx context.Context, _ struct{}) (int, error) {
		files, problems := t.list()
		sums, err := hash.Map(ctx, files,
			durable.KeyBy(func(f file) string { return f.Path }),
			durable.OnInputChange(durable.Reset), // a file with a new size or time is hashed again
			durable.Concurrency(32),
			durable.KeepGoing())
		if loop, ok := errors.AsType[*durable.LoopError](err); ok {
			for _, item := range loop.Failed {
				problems = append(problems, fmt.Errorf("%q: %w", item.Key, cause(item.Err)))
			}
		} else if err != nil {
			return 0, err
		}

		n, err := t.writeManifest(files, sums)
		if err == nil && len(problems) > 0 {
			err = fmt.Errorf("%s lacks what could not be read; mend that and run this again", t.manifest)
		}
		return n, errors.Join(append(problems, err)...)
	}, durable.RestartIfDone()) // after a success, the next run hashes everything afresh
}

func main() {
	log.SetFlags(0)
	db := flag.String("db", "checksum.db", "keep the checkpoints in this `file`")
	manifest := flag.String("o", "checksum.sha256", "write the manifest to this `file`")
	crashAfter := flag.Int64("crash-after", 0, "kill the process once it has hashed `N` files")
	flag.Usage = func() {
		log.Print("usage: checksum [flags] [DIR]\nThe default DIR is the Go installation's source tree.")
		flag.PrintDefaults()
	}
	flag.Parse()
	dir := flag.Arg(0)
	if flag.NArg() == 0 && build.Default.GOROOT != "" {
		dir = filepath.Join(build.Default.GOROOT, "src")
	}
	if dir == "" || flag.NArg() > 1 || *crashAfter < 0 {
		flag.Usage()
		os.Exit(2)
	}
	if err := run(dir, *db, *manifest, *crashAfter); err != nil {
		log.Fatal(err)
	}
}

func run(dir, db, manifest string, crashAfter int64) error {
	t, err := newTree(dir, db, manifest)
	if err != nil {
		return err
	}
	var replayed, hashed atomic.Int64
	engine, err := durable.Open(db, durable.Observe(func(ev durable.Event) {
		switch {
		case ev.Kind == durable.StepReplayed && ev.Err == nil:
			replayed.Add(1)
		case ev.Kind == durable.StepCompleted && hashed.Add(1) == crashAfter:
			fmt.Printf("replayed %d files, hashed %d, and now crashing\n", replayed.Load(), crashAfter)
			crash()
		}
	}))
	if err != nil {
		return err
	}
	defer engine.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	n, err := checksum(t).Run(ctx, engine, struct{}{}, durable.RunID(t.root))
	fmt.Printf("replayed %d files, hashed %d\n", replayed.Load(), hashed.Load())
	if err != nil {
		return err
	}
	fmt.Printf("%s lists %d files\n", manifest, n)
	return nil
}

// crash is kill -9: nothing is flushed, closed or deferred.
func crash() {
	self, err := os.FindProcess(os.Getpid())
	if err == nil {
		err = self.Kill()
	}
	if err != nil {
		log.Fatal(err)
	}
	select {}
}
