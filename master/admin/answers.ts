// The JSON that the admin API takes and gives, in one place for its clients.
export type { AgentStatus } from '../monitoring/agents.js';
export type { Traffic } from '../monitoring/traffic.js';
export type { AdjustmentResult, ResetBody, TopupBody, UndoBody } from './adjust.js';
export type { AuditEntry } from './audit.js';
export type { LiveExplanation, UnitReport, UserReport } from './explain.js';
export type { Match, SearchResult, TopCounter, TopList } from './finding.js';
export type { HistoryPage, HistoryRow } from './history.js';
export type { Page } from './paging.js';
export type { RetireResult } from './retire.js';
export type { RulesPage } from './rules.js';
export type { ShadowHit, ShadowPage } from './shadow.js';
export type { CounterStanding, LimitStanding, RuleLine } from './standing.js';
export type { Status } from './status.js';
export type { CounterUsage, WindowUsage } from './usage.js';
export type { Cause, Verdict } from './verdict.js';
