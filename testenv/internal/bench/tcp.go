package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"customeredge/testenv/internal/testbed"
)

// bulkTCP counts the megabits that iperf3 receives on one connection.
// It sends with sendfile, which spares a copy. It uses CUBIC whatever the machine's
// default is, because BBR's pacing would set the rate in place of the router.
func bulkTCP(ctx context.Context, bed *testbed.Bed, length time.Duration) (work, error) {
	to, err := serverAddr(ctx, bed)
	if err != nil {
		return work{}, err
	}
	return iperf(ctx, bed, to.String(), length)
}

func iperf(ctx context.Context, bed *testbed.Bed, to string, length time.Duration) (work, error) {
	sink, err := bed.Host(server).StartServer(ctx, "tcp", 5201, "iperf3", "--server", "--one-off")
	if err != nil {
		return work{}, err
	}
	defer sink.Kill()
	out, err := bed.Host(client).Run(ctx, "iperf3", "--client", to, "--connect-timeout", "10000",
		"--congestion", "cubic", "--zerocopy", "--json", "--time", fmt.Sprintf("%.0f", length.Seconds()))
	var result struct {
		Error string `json:"error"`
		End   struct {
			Received struct {
				Bytes   float64 `json:"bytes"`
				Seconds float64 `json:"seconds"`
			} `json:"sum_received"`
		} `json:"end"`
	}
	if jsonErr := json.Unmarshal([]byte(out), &result); result.Error != "" {
		err = fmt.Errorf("iperf3: %q", result.Error)
	} else if err == nil {
		err = jsonErr
	}
	return work{result.End.Received.Bytes * 8 / 1e6, result.End.Received.Seconds}, err
}
