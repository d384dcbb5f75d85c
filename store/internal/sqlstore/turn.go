package sqlstore

import "context"

// InTurn calls fn while no other write of s is under way. s must have one writer.
func InTurn(ctx context.Context, s *Store, fn func() error) error {
	if s.config.ReadOnly {
		return errOldFormat
	}
	if lead, err := s.writer.join(&op{ctx: ctx, alone: true}); !lead {
		return err
	}
	defer s.writer.leave(nil)
	return fn()
}
