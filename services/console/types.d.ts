// What the server sends to the pages.

type Row = Record<string, any>;
type Content = Node | string | null | undefined | false | Content[];
type Tone = "good" | "warn" | "bad" | "muted";

interface Column {
  name: string;
  type: string;
  required?: boolean;
  note?: string | null;
}
interface Result {
  columns: Column[];
  rows: Row[];
  truncated?: boolean;
}

interface Outline {
  version: string;
  key: string | null;
  pipelines: Pipeline[];
}
interface Pipeline {
  name: string;
  may: { read: boolean; ingest: boolean; admin: boolean };
  streams: string[];
  tables: Table[];
  dashboards: Dashboard[];
}
interface Table {
  name: string;
  kind: "stream" | "rejects" | "window" | "late" | "alerts" | "model" | "learner";
  shape: "grid" | "session" | "running" | null;
  description: string | null;
  owner: string | null;
  access: string[][];
  columns: Column[];
  key: string[];
  partition: string | null;
  inputs: string[];
  sources: [kind: string, address: string][];
  topic: string | null;
  lake: boolean;
  postgres: boolean;
  sql: string | null;
  has_primary_key: boolean;
  has_checks: boolean;
}
interface TableState {
  version: number | null;
  content: string | null;
  changed_at: string | null;
  rows: number;
  files: number;
  bytes: number;
  error: string | null;
}
type TableStates = Record<string, TableState | undefined>;
interface Traffic {
  stream: string;
  steps_ago: number;
  accepted: number;
  rejected: number;
  failed: number;
}
interface Status {
  tables: TableStates;
  consumers: { table: string; step: string; lag: number; watermarks: [string, string] | null }[];
  /** Null while Postgres is away. */
  traffic: Traffic[] | null;
  troubles: { table: string | null; grave: boolean; text: string }[];
  audit: { ended_at: string; checks: { table: string; check: string; differences: number | null }[] } | null;
}

interface Dashboard {
  name: string;
  title: string;
  description: string | null;
  filters: Filter[];
  panels: Panel[];
}
interface Filter {
  name: string;
  label: string;
  type: "text" | "int" | "float" | "date";
  values: string[] | null;
  options: QueryFeed | null;
  default: string | null;
}
interface Panel {
  title: string;
  note: string | null;
  type: "table" | "figures" | "bar" | "line";
  width: string;
  feed: QueryFeed | LiveFeed | RecommendFeed;
  plot: Plot | null;
  columns: string[] | null;
  drill: { to: string; set: Record<string, string> } | null;
}
interface Plot {
  x: string;
  y: string[];
  series?: string | null;
  stack?: boolean;
}
interface Feed {
  tables: string[];
  filters: string[];
}
interface QueryFeed extends Feed {
  from: "query";
  sql: string;
}
interface RecommendFeed extends Feed {
  from: "recommend";
  learner: string;
  user: string;
  n: string;
}
interface LiveFeed extends Feed {
  from: "live";
  window: string;
  only_current: boolean;
  matching: Record<string, string>;
  sort: [column: string, descends: boolean] | null;
  limit: number | null;
}
/** Each filter's value, or null while nothing is chosen. */
type Choices = Record<string, string | number | null>;

interface Page {
  outline: Outline;
  /** The parts of the path after the page's own. */
  names: string[];
  params: URLSearchParams;
  /** Aborted when the page is left. */
  signal: AbortSignal;
}

declare const Plotly: {
  react(frame: HTMLElement, traces: Row[], layout: Row, config: Row): Promise<Row>;
  purge(frame: HTMLElement): void;
};
