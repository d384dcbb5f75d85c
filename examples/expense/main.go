// Expense pays small claims at once and has a manager approve the rest. Nothing runs
// while a claim waits: each command does what is due, and exits.
//
//	go run ./examples/expense submit laptop 1200
//	go run ./examples/expense list
//	go run ./examples/expense approve laptop
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strconv"
	"time"

	"github.com/durable/durable"
)

type claim struct {
	ID    string
	Euros int
}

// transfer stands for a bank, which makes one payment for each key.
var transfer = func(key string, c claim) error {
	fmt.Printf("paying %d euros for %q, with the key %s\n", c.Euros, c.ID, key)
	return nil
}

var expense = durable.NewWorkflow("expense", func(ctx context.Context, c claim) (string, error) {
	if c.Euros > 100 {
		question := fmt.Sprintf("Pay %d euros?", c.Euros)
		approved, err := durable.Approve(ctx, "manager", question, durable.Timeout(7*24*time.Hour))
		switch {
		case errors.Is(err, durable.ErrTimeout):
			return "expired", nil
		case err != nil:
			return "", err
		case !approved:
			return "rejected", nil
		}
	}
	return "paid", durable.Do(ctx, "pay", func(ctx context.Context) error {
		return transfer(durable.Info(ctx).IdempotencyKey, c)
	})
}, durable.ID("{ID}"))

func main() {
	log.SetFlags(0)
	if err := run(context.Background(), os.Args[1:]); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, args []string) error {
	engine, err := durable.Open("expense.db")
	if err != nil {
		return err
	}
	defer engine.Close()

	switch {
	case len(args) == 3 && args[0] == "submit":
		err = submit(ctx, engine, args[1], args[2])
	case len(args) == 2 && (args[0] == "approve" || args[0] == "reject"):
		err = engine.Answer(ctx, args[1], "manager", args[0])
	case len(args) != 1 || args[0] != "list":
		err = errors.New("usage: expense submit ID EUROS | approve ID | reject ID | list")
	}
	if err != nil {
		return err
	}
	// A server would call Serve instead, once.
	if err := engine.Drain(ctx, expense); err != nil {
		return err
	}
	return list(ctx, engine)
}

func submit(ctx context.Context, engine *durable.Engine, id, amount string) error {
	euros, err := strconv.Atoi(amount)
	if err != nil || euros <= 0 {
		return fmt.Errorf("%q is not an amount; give a whole number of euros above zero", amount)
	}
	_, err = expense.Start(ctx, engine, claim{ID: id, Euros: euros})
	if errors.Is(err, durable.ErrInputChanged) {
		return fmt.Errorf("%q was submitted with another amount; give the new claim another ID", id)
	}
	return err
}

func list(ctx context.Context, engine *durable.Engine) error {
	for run, err := range engine.Runs(ctx, durable.Filter{Values: true}) {
		if err != nil {
			return err
		}
		fmt.Printf("%q is %s", run.ID, run.Status)
		if run.Status == durable.StatusCompleted {
			fmt.Printf(": %s", run.Output)
		}
		for prompt, err := range engine.Prompts(ctx, run.ID) {
			if err != nil {
				return err
			}
			fmt.Printf(": %s", prompt.Question)
		}
		fmt.Println()
	}
	return nil
}
