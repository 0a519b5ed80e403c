// A worker's side of `runWorker`.
export const readTask = () => JSON.parse(process.argv[2]);

/** Answers with these numbers and the peak resident memory of this process. */
export function report(figures) {
  console.log(JSON.stringify({ ...figures, peakMb: process.resourceUsage().maxRSS / 1024 }));
}
