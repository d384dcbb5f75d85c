// Durable is the least program that runs one step on SQLite with this library.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/durable/durable"
)

var double = durable.NewWorkflow("double", func(ctx context.Context, n int) (int, error) {
	return durable.Step(ctx, "step", func(context.Context) (int, error) { return 2 * n, nil })
})

func main() {
	engine, err := durable.Open("minimal.db")
	if err != nil {
		log.Fatal(err)
	}
	defer engine.Close()
	fmt.Println(double.Run(context.Background(), engine, 21))
}
