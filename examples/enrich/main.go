// Enrich sends one column of a CSV file to a paid service, row by row, and writes the file
// again with the answers. It keeps to the service's limits, goes on after a kill, and does
// not pay twice for a row that an earlier file had.
//
//	go run ./examples/enrich examples/enrich/testdata/tickets.csv enriched.csv
//	go run ./cmd/durable --db enrich.db cache
//
// Without -url it starts the service of service.go on the loopback interface.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"time"

	"github.com/durable/durable"
	"github.com/durable/durable/httpcall"
	"github.com/durable/durable/internal/addon/sheet"
)

// answer is what the service says of a text: its topic, or why it will not take it.
type answer struct {
	Topic string `json:"topic"`
	Error string `json:"error,omitempty"`
}

func enricher(url string) *durable.Workflow[[]string, []answer] {
	requests := durable.NewQueue("requests", durable.Rate(requestLimit, time.Second))
	tokens := durable.NewQueue("tokens", durable.Rate(tokenLimit, time.Second))
	client := httpcall.New(nil, httpcall.Throttle(time.Second))

	classify := durable.NewTask("classify", func(ctx context.Context, text string) (answer, error) {
		return httpcall.PostJSON[answer](ctx, client, "post", url, text)
	}, durable.Through(requests), durable.ThroughBy(tokens, countTokens), durable.Cache("v1", 30*24*time.Hour), durable.Retries(8))

	return durable.NewWorkflow("enrich", func(ctx context.Context, texts []string) ([]answer, error) {
		answers, err := classify.Map(ctx, texts, durable.Concurrency(128), durable.KeepGoing(), durable.StopAfter(100))
		loop, some := errors.AsType[*durable.LoopError](err)
		if !some || loop.GaveUp {
			return answers, err
		}
		// A row that the service will never take is reported. Any other failure fails
		// the run, and the same command tries those rows again.
		for _, item := range loop.Failed {
			if status, ok := errors.AsType[*httpcall.StatusError](item.Err); ok && status.StatusCode == http.StatusUnprocessableEntity {
				answers[item.Index].Error = string(status.Body)
			} else if errors.Is(item.Err, durable.ErrInvalid) {
				answers[item.Index].Error = "the text has too many words"
			} else {
				return nil, err
			}
		}
		return answers, nil
	})
}

func main() {
	log.SetFlags(0)
	var f sheet.Format
	db := flag.String("db", "enrich.db", "the SQLite `file`")
	url := flag.String("url", "", "the service's `address` (default: one in this process)")
	column := flag.String("column", "text", "the `name` of the column to send")
	f.Flags(flag.CommandLine)
	flag.Parse()
	if flag.NArg() != 2 {
		log.Print("usage: enrich [flags] IN.csv OUT.csv")
		flag.PrintDefaults()
		os.Exit(2)
	}
	if err := run(flag.Arg(0), flag.Arg(1), f, *column, *db, *url); err != nil {
		log.Fatal(err)
	}
}

func run(in, out string, f sheet.Format, column, db, url string) error {
	t, err := readTable(in, f, column)
	if err != nil {
		return fmt.Errorf("%s: %w", in, err)
	}
	if url == "" {
		server := httptest.NewServer(newService())
		defer server.Close()
		url = server.URL
	}
	engine, err := durable.Open(db)
	if err != nil {
		return err
	}
	defer engine.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	answers, err := enricher(url).Run(ctx, engine, t.texts)
	if err != nil {
		return err
	}
	rejected, err := t.write(out, answers)
	if err == nil {
		fmt.Printf("%s has %d rows, of which %d were rejected\n", out, len(answers), rejected)
	}
	return err
}
