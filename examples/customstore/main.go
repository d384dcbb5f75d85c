// Customstore runs a workflow on a store of its own: the core contract, in
// memory. The store is in store.go, and store_test.go checks it with storetest.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/durable/durable"
)

func main() {
	mem := new(Memory)

	// The first engine is stopped after two steps, and the second goes on from there.
	fmt.Println("first engine")
	if _, err := run(mem, 2); !errors.Is(err, context.Canceled) {
		log.Fatalf("the run was not interrupted: %v", err)
	}
	fmt.Println("second engine")
	total, err := run(mem, 0)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("total", total)
}

func run(mem *Memory, stopAfter int) (int, error) {
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	square := durable.NewTask("square", func(_ context.Context, n int) (int, error) {
		fmt.Println("  squaring", n)
		if n == stopAfter {
			stop()
		}
		return n * n, nil
	})
	sum := durable.NewWorkflow("sum", func(ctx context.Context, upTo int) (int, error) {
		total := 0
		for n := 1; n <= upTo; n++ {
			sq, err := square.Call(ctx, n)
			if err != nil {
				return 0, err
			}
			total += sq
		}
		return total, nil
	})

	engine, err := durable.New(mem.Open())
	if err != nil {
		return 0, err
	}
	defer engine.Close()
	return sum.Run(ctx, engine, 4)
}
