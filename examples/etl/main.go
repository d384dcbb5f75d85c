// Etl adds up each shop's sales every night and loads them into a table. A night that
// is killed goes on when the program starts again, and one that fails goes on from its
// failed step at the next tick. Neither fetches a shop again or loads it twice.
//
//	go run ./examples/etl -schedule "@every 10s"
//	sqlite3 etl.db 'SELECT * FROM sales'
package main

import (
	"context"
	"database/sql"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/durable/durable"
)

// fetchSales stands for a slow service. It returns a shop's sales, in cents, of the day
// before an instant.
var fetchSales = func(shop string, _ time.Time) ([]int, error) {
	fmt.Println("fetching", shop)
	time.Sleep(500 * time.Millisecond)
	return []int{rand.IntN(10000), rand.IntN(10000)}, nil
}

var nightly = durable.NewWorkflow("nightly", func(ctx context.Context, shops []string) (int, error) {
	// The tick, unlike the time, is the same however late the run is resumed.
	tick := durable.Info(ctx).Tick
	_, err := durable.ForEach(ctx, "shops", shops, func(ctx context.Context, shop string) (struct{}, error) {
		sales, err := durable.Step(ctx, "extract", func(context.Context) ([]int, error) { return fetchSales(shop, tick) })
		if err != nil {
			return struct{}{}, err
		}
		cents := 0
		for _, sale := range sales {
			cents += sale // plain code needs no step
		}
		return durable.TxStep(ctx, "load", func(ctx context.Context, tx *sql.Tx) (struct{}, error) {
			_, err := tx.ExecContext(ctx, "INSERT INTO sales VALUES (?, ?, ?)", tick.Format(time.RFC3339), shop, cents)
			return struct{}{}, err
		})
	}, durable.KeyBy(func(shop string) string { return shop }), durable.KeepGoing())
	return len(shops), err
})

func schedule(spec, zone string) *durable.Schedule {
	return nightly.Schedule(spec, []string{"berlin", "lisbon", "oslo"},
		durable.ScheduleName("nightly"), durable.TimeZone(zone), durable.ResumeFailed())
}

func migrate(ctx context.Context, engine *durable.Engine) error {
	db, err := engine.DB()
	if err != nil {
		return err
	}
	_, err = db.ExecContext(ctx, "CREATE TABLE IF NOT EXISTS sales (tick TEXT, shop TEXT, cents INTEGER)")
	return err
}

func main() {
	log.SetFlags(0)
	spec := flag.String("schedule", "0 2 * * *", "when to run, as a cron `spec`")
	zone := flag.String("zone", "UTC", "the schedule's time zone, such as Europe/Berlin")
	flag.Parse()
	if err := run(*spec, *zone); err != nil {
		log.Fatal(err)
	}
}

func run(spec, zone string) error {
	engine, err := durable.Open("etl.db", durable.Observe(func(ev durable.Event) {
		if ev.Kind == durable.RunCompleted || ev.Kind == durable.RunFailed {
			fmt.Println(ev.RunID, ev.Status)
		}
	}))
	if err != nil {
		return err
	}
	defer engine.Close()

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	if err := migrate(ctx, engine); err != nil {
		return err
	}
	fmt.Printf("serving %q; stop with Ctrl-C\n", spec)
	return engine.Serve(ctx, schedule(spec, zone), durable.Retention(30*24*time.Hour, durable.StatusCompleted))
}
