// Dbos is the least program that runs one step on SQLite with DBOS Go.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/dbos-inc/dbos-transact-golang/dbos"
	_ "github.com/dbos-inc/dbos-transact-golang/dbos/driver/sqlite"
)

func double(ctx dbos.Context, n int) (int, error) {
	return dbos.RunAsStep(ctx, func(context.Context) (int, error) { return 2 * n, nil })
}

func main() {
	ctx, err := dbos.NewContext(context.Background(), dbos.Config{AppName: "minimal", DatabaseURL: "sqlite:minimal.db"})
	if err != nil {
		log.Fatal(err)
	}
	dbos.RegisterWorkflow(ctx, double)
	if err := dbos.Launch(ctx); err != nil {
		log.Fatal(err)
	}
	h, err := dbos.RunWorkflow(ctx, double, 21)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(h.GetResult())
}
