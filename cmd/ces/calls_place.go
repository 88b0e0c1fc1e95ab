package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"customeredge/cmd/ces/internal/testcall"
	"customeredge/voice"
)

const testCallHelp = `Place a real call that plays a tone, and report its set-up time, loss, jitter and diagnosis.

Call an echo service, or any number that answers with sound. It needs no gateway, config or privilege.
The exit status is 0 only if the call was answered and nothing went wrong.`

const (
	passwordVariable = "CES_SIP_PASSWORD"
	// In less time, audio that is missing could not be told from audio that is slow to start.
	shortestTestCall = 3 * time.Second
	longestTestCall  = 10 * time.Minute
)

func testCallCommand() *cobra.Command {
	var f analyzeFlags
	var o testcall.Options
	var passwordFile string
	cmd := &cobra.Command{
		Use:   "test URI",
		Short: "Place a call, and say how it went",
		Long:  testCallHelp,
		Example: "  ces calls test sip:echo@pbx.example.com\n" +
			"  ces calls test sip:5550100@trunk.example.com --from sip:5550199@trunk.example.com --password-file secret",
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if min(o.Talk, o.Ring) < shortestTestCall || max(o.Talk, o.Ring) > longestTestCall {
				return fmt.Errorf("--time and --ring take from %v to %v", shortestTestCall, longestTestCall)
			}
			o.To, o.Password, f.title = args[0], os.Getenv(passwordVariable), "a test call"
			if passwordFile != "" {
				text, err := os.ReadFile(passwordFile)
				if err != nil {
					return err
				}
				o.Password = strings.TrimRight(string(text), "\r\n")
			}
			if err := f.checkOutputs(cmd.Context()); err != nil {
				return err
			}
			return f.placeCall(cmd, o)
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.From, "from", "", "call as `URI`; by default, the user at the domain that is called")
	flags.StringVar(&o.Proxy, "proxy", "", "send the call by way of `HOST[:PORT]`")
	flags.StringVar(&o.User, "user", "", "answer a challenge as `NAME`; by default, the user of --from")
	flags.StringVar(&passwordFile, "password-file", "", "read the password from `FILE`, and not from $"+passwordVariable)
	flags.DurationVar(&o.Talk, "time", 10*time.Second, "hang up `TIME` after the answer")
	flags.DurationVar(&o.Ring, "ring", 30*time.Second, "give up if there is no answer in `TIME`")
	addFlags(cmd, f.reportFlags(), f.extractFlags())
	return cmd
}

func (f *analyzeFlags) placeCall(cmd *cobra.Command, o testcall.Options) error {
	var trouble error
	// The outputs are opened first, so that no call is placed in vain.
	overview, err := f.report(cmd, func(ctx context.Context, options voice.Options) (voice.Summary, error) {
		var capture []byte
		if capture, trouble = testcall.Place(ctx, o); capture == nil {
			return voice.Summary{}, trouble
		}
		list := options.Call
		options.Call = func(c voice.Call) error { return list(withOutcome(c)) }
		return voice.Analyze(context.WithoutCancel(ctx), voice.Reader(f.title, bytes.NewReader(capture)), options)
	})
	switch {
	case err != nil:
		return err
	case errors.Is(trouble, testcall.ErrPassword):
		return fmt.Errorf("%w; give --password-file, and --from or --user", trouble)
	case trouble != nil:
		return trouble
	case overview.Totals.Categories[voice.Answered] == 0:
		return errors.New("the call was not answered")
	case overview.Breakdown.Problems > 0:
		return errors.New("the call had a problem")
	}
	return nil
}

// withOutcome settles a call that the analysis leaves open. That cannot know that this capture is
// whole, and that the caller has given up.
func withOutcome(c voice.Call) voice.Call {
	if c.Category != voice.Incomplete {
		return c
	}
	c.Category = voice.Failed // and not NoAnswer, which means that it was delivered
	if c.Status == 0 {
		c.EndReason = "not answered"
	}
	return c
}
